"""Generated weekly returns. They describe no real market."""

import numpy as np
import pandas as pd

_SECTORS = 4
_DEGREES_OF_FREEDOM = 5


def generate_returns(weeks: int = 1000, assets: int = 20, seed: int = 0) -> pd.DataFrame:
    """Student-t returns that share a market factor and a sector factor; riskier ones pay more."""
    rng = np.random.default_rng(seed)
    market = rng.standard_normal((weeks, 1)) * rng.uniform(0.4, 0.7, assets)
    sector = 0.4 * rng.standard_normal((weeks, _SECTORS))[:, np.arange(assets) % _SECTORS]
    own = 0.7 * rng.standard_normal((weeks, assets))
    # One scale for the whole week makes the extremes come together, as in a crash.
    turmoil = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (weeks, 1)))
    volatility = rng.uniform(0.015, 0.05, assets)
    returns = volatility * (0.08 + turmoil * (market + sector + own))
    return pd.DataFrame(
        returns.clip(min=-0.95).round(6),  # rounded, so that every platform gets the same bits
        index=[f"generated-week-{week:04}" for week in range(weeks)],
        columns=[f"generated-{asset:02}" for asset in range(assets)],
    )
