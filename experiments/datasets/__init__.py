"""Data that an experiment file can ask for without giving a path."""

from collections.abc import Callable
from typing import Any

from experiments.datasets.demand import generate_clients, generate_demand, generate_orders
from experiments.datasets.inflows import generate_inflows
from experiments.datasets.networks import generate_network
from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather

GENERATORS: dict[str, Callable[[], Any]] = {
    "returns": generate_returns,
    "demand": generate_demand,
    "orders": generate_orders,
    "clients": generate_clients,
    "weather": generate_weather,
    "inflows": generate_inflows,
    "network": generate_network,
}
"""Each gives a DataFrame, but "network" a PyPSA network."""
