"""Generated hourly load and capacity factors. They describe no real place."""

import numpy as np
import pandas as pd


def generate_weather(days: int = 730, seed: int = 0) -> pd.DataFrame:
    """Dark and windy winters, with lulls that last days and bring the cold."""
    from scipy.signal import lfilter  # takes a second, which other data need not wait for
    from scipy.special import expit

    rng = np.random.default_rng(seed)
    times = pd.date_range("2001-01-01", periods=24 * days, freq="h", name="time")

    def spells(hours: float) -> np.ndarray:
        memory = np.exp(-1 / hours)
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(len(times)))

    winter = np.cos(2 * np.pi * (times.day_of_year.to_numpy() - 10) / 365.25)
    noon = -np.cos(2 * np.pi * times.hour.to_numpy() / 24)
    wind = spells(40)
    cold = winter * (1 - 0.15 * wind) + 0.25 * spells(100)
    columns = {
        "load": 1000 * (1 + 0.12 * cold + 0.13 * noon - 0.1 * (times.day_of_week >= 5)),
        "solar": (noon - 0.35 * winter).clip(min=0) * 0.7 * expit(0.7 + spells(20) - 0.3 * winter),
        "wind_onshore": 0.9 * expit(-1.2 + 0.45 * winter + 1.2 * wind),
        "wind_offshore": 0.92 * expit(-0.3 + 0.5 * winter + 1.5 * wind + 0.7 * spells(15)),
    }
    return pd.DataFrame(columns, times).round(4)
