"""A problem whose answers are checked, so that a user's mistake is named where it is made."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from methods.arrays import Vector
from methods.errors import InputError
from methods.problem import (
    Decision,
    Evaluation,
    FirstStage,
    Outcomes,
    Problem,
    Sense,
    Solution,
    check_problem,
    is_chronological,
    is_separable,
)
from methods.rows import Rows, Scenarios

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class CheckedProblem(Problem):
    """Wraps any problem, and gives it the optional methods that it lacks."""

    def __init__(self, problem: Any) -> None:
        check_problem(problem)
        self._problem = problem

    @property
    def wrapped(self) -> Any:
        return self._problem

    @property
    def sense(self) -> Sense:
        return self.wrapped.sense

    @property
    def separable(self) -> bool:
        return is_separable(self.wrapped)

    @property
    def chronological(self) -> bool:
        return is_chronological(self.wrapped)

    def solve(self, scenarios: Scenarios) -> Solution:
        return self._call("solve", _solution, scenarios)

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        return self._call("evaluate", partial(_evaluation, len(rows)), decision, rows)

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        return self._call("outcomes", partial(_outcomes, len(rows)), decision, rows)

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        check = partial(_evaluation, len(weights))
        return self._call("summarise", check, decision, outcomes, weights)

    @property
    def quick(self) -> bool:
        return getattr(self.wrapped, "quick", False)

    def first_stage(self, rows: Rows) -> FirstStage | None:
        return self._call("first_stage", lambda answer: answer, rows)

    def check(self, rows: Rows) -> None:
        self._call("check", lambda answer: None, rows)

    def optimum(self, rows: Rows) -> Solution | None:
        return self._call(
            "optimum", lambda found: None if found is None else _solution(found), rows
        )

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure | None":
        return self._call("plot", _figure, results, optima, title)

    def _running(self) -> AbstractContextManager[None]:
        """Give the context in which the wrapped problem is called."""
        return nullcontext()

    def _call(self, name: str, checked: Callable[[Any], Any], *arguments: Any) -> Any:
        """Call a method of the problem, or the protocol's default if it has none."""
        problem = self.wrapped
        with self._running():
            method = getattr(problem, name, None) or partial(getattr(Problem, name), problem)
            return checked(method(*arguments))


def _solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution) or not isinstance(solution.decision, Mapping):
        raise InputError("solve must return a methods.Solution({name: number}, value).")
    for name, value in {**solution.decision, "its value": solution.value}.items():
        if not _is_finite(value):
            raise InputError(f"solve must give finite numbers, but {name} is {value!r}.")
    return solution


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except TypeError:
        return False


def _outcomes(count: int, outcomes: Any) -> Outcomes:
    if not isinstance(outcomes, Outcomes) or np.shape(outcomes.values) != (count,):
        raise InputError(f"outcomes must return methods.Outcomes with {count} values.")
    return outcomes


def _figure(figure: Any) -> Any:
    if figure is not None and not hasattr(figure, "canvas"):
        raise InputError(f"plot must return a matplotlib Figure or None, not {type(figure)}.")
    return figure


def _evaluation(count: int, evaluation: Any) -> Evaluation:
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"evaluate must return a methods.Evaluation, not {type(evaluation)}.")
    contributions = np.asarray(evaluation.contributions, dtype=float)
    given = evaluation.infeasible
    infeasible = np.zeros(count, dtype=bool) if given is None else np.asarray(given, dtype=bool)
    features = evaluation.features
    if not contributions.shape == infeasible.shape == (count,):
        raise InputError(
            f"contributions and infeasible must have one entry for each of {count} rows."
        )
    if not np.isfinite(contributions[~infeasible]).all():
        raise InputError("contributions must be finite. Mark such rows as infeasible instead.")
    if not infeasible.any() and not _is_finite(evaluation.value):
        raise InputError(f"evaluate must give a finite value, not {evaluation.value!r}.")
    if features is not None:
        features = np.asarray(features, dtype=float)
        if features.ndim != 2 or len(features) != count:
            raise InputError(f"features must have the shape ({count}, any).")
        features = np.where(infeasible[:, None] & ~np.isfinite(features), 0, features)
        if not np.isfinite(features).all():
            raise InputError("features must be finite.")
    return replace(
        evaluation, contributions=contributions, infeasible=infeasible, features=features
    )
