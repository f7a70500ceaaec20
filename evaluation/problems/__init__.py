"""The built-in problems, by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from evaluation.problems.energy import Energy, EnergyParameters
from evaluation.problems.portfolio import RISK_WEIGHTS, Portfolio, PortfolioParameters
from methods import Problem


@dataclass(frozen=True)
class BuiltIn:
    build: Callable[[Any], Problem]
    parameters: type[BaseModel]
    variants: Mapping[str, list[Any]]
    """The parameters that vary unless the user says otherwise. They are always table columns."""
    period: str | None = None
    """That which it needs the data cut into, unless the user gives another."""
    revision: int = 1
    """Raised whenever results or defaults change, so that stored ones are not served for them."""


PROBLEMS = {
    "portfolio": BuiltIn(Portfolio, PortfolioParameters, {"risk_weight": RISK_WEIGHTS}),
    "energy": BuiltIn(Energy, EnergyParameters, {}, period="day"),
}


def default_period(name: str | None) -> str | None:
    return PROBLEMS[name].period if name in PROBLEMS else None
