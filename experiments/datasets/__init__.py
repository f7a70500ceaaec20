"""Data that an experiment file can ask for without giving a path."""

from collections.abc import Callable

import pandas as pd

from experiments.datasets.demand import generate_clients, generate_demand, generate_orders
from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather

GENERATORS: dict[str, Callable[[], pd.DataFrame]] = {
    "returns": generate_returns,
    "demand": generate_demand,
    "orders": generate_orders,
    "clients": generate_clients,
    "weather": generate_weather,
}
