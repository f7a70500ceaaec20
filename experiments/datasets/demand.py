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


def generate_orders(days: int = 1000, customers: int = 20, seed: int = 0) -> pd.DataFrame:
    """Small orders from many customers, which rise and fall together."""
    demand = generate_demand(days, customers, seed)
    return (demand / 5).round(2).rename(columns=lambda name: name.replace("-", "-customer-"))


def generate_clients(days: int = 200, clients: int = 20, seed: int = 0) -> pd.DataFrame:
    """Whether each client turns up, as 1 or 0: those whose demand is above its median do."""
    demand = generate_demand(days, clients, seed)
    present = (demand > demand.median()).astype(float)
    return present.rename(columns=lambda name: name.replace("-", "-client-"))
