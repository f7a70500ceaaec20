"""What an optimisation problem must offer for scenario sets to be judged on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Matrix, Vector
from methods.errors import InputError
from methods.rows import Rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Decision = Mapping[str, float]
Sense = Literal["min", "max"]


@dataclass(frozen=True)
class Solution:
    """The best decision for some scenarios, by the names of its parts, and its value on them."""

    decision: Decision
    value: float


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How a fixed decision does on some rows."""

    value: float
    """The objective. Where some rows are infeasible, it is taken over the others."""
    contributions: Vector
    """One number a row; their weighted mean is `value`. Those of infeasible rows are ignored."""
    infeasible: NDArray[np.bool_] | None = None
    """The rows on which the decision cannot be carried out, if there are any."""
    metrics: Mapping[str, float] = field(default_factory=dict)
    """Further figures for the tables."""
    features: Matrix | None = None
    """(rows, any): quantities whose means a scenario set should keep near this decision."""


class Problem(Protocol):
    """One model with fixed parameters. Subclass it to inherit the optional methods."""

    @property
    def sense(self) -> Sense:
        """Whether the objective is minimised or maximised."""

    def solve(self, scenarios: Rows) -> Solution:
        """Find the best decision when the rows' weights are their probabilities."""

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        """Judge a fixed decision on every row."""

    def check(self, rows: Rows) -> None:
        """Raise `InputError` if these data cannot be meant for this problem."""
        return

    def optimum(self, rows: Rows) -> Solution | None:
        """The best decision on all the data, or None where that is out of reach."""
        return self.solve(rows)

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure | None":
        """Draw some rows of a sweep's results beside the optima, if there is a telling way to."""
        return None


def check_problem(problem: object) -> None:
    for name in ("sense", "solve", "evaluate"):
        if not hasattr(problem, name):
            raise InputError(
                f"a problem needs sense, solve and evaluate, but {type(problem).__name__} has no "
                f"{name}. evaluation.load_problem makes problems from a name or a Pyomo model."
            )
    if (sense := getattr(problem, "sense", None)) not in ("min", "max"):
        raise InputError(f'a problem\'s sense must be "min" or "max", not {sense!r}.')


def shortfall(sense: Sense, value: float, best: float) -> float:
    """By how much `value` is worse than `best`; negative if it is better."""
    return value - best if sense == "min" else best - value
