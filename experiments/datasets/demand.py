"""Generated daily demand. It describes no real shop."""

import numpy as np
import pandas as pd


def generate_demand(days: int = 500, products: int = 5, seed: int = 0) -> pd.DataFrame:
    """Log-normal demands that share a factor for how busy the day is."""
    rng = np.random.default_rng(seed)
    logarithms = 0.25 * rng.standard_normal((days, 1)) + 0.3 * rng.standard_normal((days, products))
    return pd.DataFrame(
        (np.linspace(50, 150, products) * np.exp(logarithms)).round(2),
        index=[f"generated-day-{day:04}" for day in range(days)],
        columns=[f"generated-{product}" for product in range(products)],
    )
