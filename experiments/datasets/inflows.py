"""Generated monthly inflows to reservoirs, in MW-months. They describe no real rivers."""

import numpy as np
import pandas as pd

_MEANS = 36_000, 10_000, 9_000, 8_000
_SWINGS = 0.55, 0.25, 0.6, 0.8
_WETTEST_MONTHS = 2, 9, 2, 3


def generate_inflows(years: int = 80, seed: int = 0) -> pd.DataFrame:
    """Four seasonal rivers with wet and dry months of their own, and shared droughts of years."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("1941-01-01", periods=12 * years, freq="MS", name="date")

    def spells(months: float, width: int) -> np.ndarray:
        memory, series = np.exp(-1 / months), rng.standard_normal((len(times), width))
        for month in range(1, len(times)):
            series[month] = memory * series[month - 1] + np.sqrt(1 - memory**2) * series[month]
        return series

    phases = 2 * np.pi * (times.month.to_numpy()[:, None] - _WETTEST_MONTHS) / 12
    wetness = np.exp(0.15 * spells(18, 1) + 0.1 * spells(3, 1) + 0.25 * spells(3, 4))
    inflows = _MEANS * (1 + _SWINGS * np.cos(phases)) * wetness
    return pd.DataFrame(inflows, times, [f"generated-river-{n}" for n in range(4)]).round()
