"""The built-in problems, by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from evaluation.networks.problem import NetworkParameters, NetworkProblem
from evaluation.problems.commitment import Commitment, CommitmentParameters
from evaluation.problems.energy import Energy, EnergyParameters
from evaluation.problems.portfolio import RISK_WEIGHTS, Portfolio, PortfolioParameters
from evaluation.problems.reservoir import Reservoir, ReservoirParameters


@dataclass(frozen=True)
class BuiltIn:
    """A built-in problem's entry in `PROBLEMS`."""

    build: Callable[[Any], Any]
    """Makes a `Problem` or a `StagedProblem` from the parameters."""
    parameters: type[BaseModel]
    variants: Mapping[str, list[Any]]
    """The parameters that vary unless the user says otherwise. They are always table columns."""
    period: str | None = None
    """The period that it needs the data cut into, unless the user gives another."""
    revision: int = 1
    """Raised whenever results or defaults change, so that stored ones are not served for them."""


DEFAULT_PROBLEM, NETWORK_PROBLEM = "portfolio", "pypsa"
PROBLEMS = {
    "portfolio": BuiltIn(Portfolio, PortfolioParameters, {"risk_weight": RISK_WEIGHTS}),
    "energy": BuiltIn(Energy, EnergyParameters, {}, period="day"),
    NETWORK_PROBLEM: BuiltIn(NetworkProblem, NetworkParameters, {}, period="day", revision=3),
    "commitment": BuiltIn(Commitment, CommitmentParameters, {}, period="day"),
    "reservoir": BuiltIn(Reservoir, ReservoirParameters, {}),
}


def default_period(problem: Any) -> str | None:
    """The period that a built-in problem needs, be it named or made by `load_problem`."""
    first = problem[0] if isinstance(problem, list | tuple) and problem else problem
    name = first if isinstance(first, str) else built_in_name(first)
    return PROBLEMS[name].period if name in PROBLEMS else None


def holds_code(parameters: Mapping[str, Any] | BaseModel) -> bool:
    """Whether a built-in problem's parameters hold a function, which is then the user's code."""
    listed = (each if isinstance(each, list) else [each] for each in dict(parameters).values())
    return any(callable(value) for values in listed for value in values)


def built_in_name(problem: object) -> str | None:
    """The name of a problem that is one of the built-in ones."""
    return next((name for name, each in PROBLEMS.items() if type(problem) is each.build), None)
