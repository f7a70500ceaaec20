"""What a search may learn from a chronological problem, and what it makes do with otherwise."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from methods.arrays import Matrix, Vector
from methods.problem import Evaluation, Solution
from methods.rows import Rows, Scenarios
from methods.users.checked_problem import CheckedProblem

_SAY = 0.3  # the share of the costs by which a standard deviation of a feature is taken to matter
_INFEASIBLE = 10  # times the mean cost, for a row that the decision cannot be carried out on


@dataclass(frozen=True, eq=False)
class Traits:
    """What each row of a sequence means to one decision, in the units of the objective."""

    costs: Vector
    """What each row costs, with what it takes from the others."""
    totals: Matrix
    """(rows, any): quantities whose totals the scenarios should keep."""
    gains: Matrix
    """(rows, any): what each row adds to a store. Their running totals should be kept."""


@dataclass(frozen=True, eq=False)
class Judgement:
    """How a solution's decision does on the full horizon."""

    solution: Solution
    evaluation: Evaluation
    cost: float
    """The objective, of which less is better, with a penalty for infeasible rows."""
    slopes: Vector | None = None
    """A subgradient of `cost`, if that is convex in the decision."""
    details: Any = None


class Study(Protocol):
    """One search's use of a problem. Unlike the problem, it may carry a solver's state along."""

    has_slopes: bool

    def solve(self, scenarios: Scenarios, like: Solution | None) -> Solution:
        """Return the best decision. `like` is the solution for similar scenarios."""

    def judge(self, solution: Solution) -> Judgement:
        """Run the full horizon with a solution's decision."""

    def traits(self, judged: Judgement) -> Traits | None:
        """Return the rows' traits, if the decision could be run."""


def study_of(problem: Any, rows: Rows) -> Study:
    """Return the problem's own study of `rows`, or one that uses only `solve` and `evaluate`."""
    inner = problem
    while isinstance(inner, CheckedProblem):
        inner = inner.wrapped
    own = getattr(inner, "study_sequence", None)
    return own(rows) if own else _PlainStudy(problem, rows)


def data_traits(rows: Rows, scale: float) -> Traits:
    """Return the traits that the data alone suggest: any column may be what fills a store."""
    means = _in_money(rows.by_step.mean(axis=1), scale)
    return Traits(np.zeros(len(rows)), means, means)


class _PlainStudy:
    has_slopes = False

    def __init__(self, problem: Any, rows: Rows) -> None:
        self._problem, self._rows = problem, rows

    def solve(self, scenarios: Scenarios, like: Solution | None) -> Solution:
        order = np.argsort(scenarios.indices)  # as they will be returned: a tie can turn on that
        chosen = scenarios.indices[order], scenarios.probabilities[order]
        assigned = np.argsort(order)[scenarios.assignment]
        return self._problem.solve(Scenarios.among(self._rows, *chosen, None, assigned))

    def judge(self, solution: Solution) -> Judgement:
        evaluation = self._problem.evaluate(solution.decision, self._rows)
        costs = evaluation.contributions * (1 if self._problem.sense == "min" else -1)
        if evaluation.infeasible is not None and evaluation.infeasible.any():
            size = np.abs(costs[~evaluation.infeasible]).max(initial=abs(solution.value)) or 1.0
            costs = np.where(evaluation.infeasible, _INFEASIBLE * size, costs)
        costs = costs * self._rows.weights
        return Judgement(solution, evaluation, float(costs.sum()), details=costs)

    def traits(self, judged: Judgement) -> Traits:
        costs, features = judged.details, judged.evaluation.features
        scale = float(np.abs(costs).sum()) or 1.0
        gains = data_traits(self._rows, scale).gains
        offered = [] if features is None else [_in_money(features, scale)]
        return Traits(costs, np.column_stack([costs, *offered]), gains)


def _in_money(columns: Matrix, scale: float) -> Matrix:
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return (
        varying
        / varying.std(axis=0)
        * _SAY
        * scale
        / len(columns)
        / max(varying.shape[1], 1) ** 0.5
    )
