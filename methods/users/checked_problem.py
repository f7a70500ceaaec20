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
    Move,
    Outcomes,
    Problem,
    Sense,
    Solution,
    StagedProblem,
    check_problem,
    counted_rows,
    is_chronological,
    is_separable,
    is_staged,
)
from methods.rows import Rows, Scenarios

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from methods.conditional.tree import Tree

_OF_ANY_PROBLEM = "check", "plot"
_OF_STAGED_PROBLEMS = "initial_state", "move", "final_value"
NOT_TWO_STAGE = (
    "this problem has many stages, so it is solved on a tree, not on a set of scenarios. Judge it "
    "in a rolling backtest, or call its move(tree, state) on a tree from Analogs."
)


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

    @property
    def staged(self) -> bool:
        return is_staged(self.wrapped)

    def initial_state(self, rows: Rows) -> Decision:
        return self._call("initial_state", partial(_state, "initial_state"), rows)

    def move(self, tree: "Tree", state: Decision) -> Move:
        return self._call("move", _move, tree, state)

    def final_value(self, state: Decision) -> float:
        return self._call("final_value", _final_value, state)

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
        self._call("check", lambda answer: None, counted_rows(self, rows))

    def optimum(self, rows: Rows) -> Solution | None:
        rows = counted_rows(self, rows)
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
        if name not in _OF_ANY_PROBLEM and self.staged != (name in _OF_STAGED_PROBLEMS):
            raise InputError(NOT_TWO_STAGE if self.staged else f"only a staged problem has {name}.")
        protocol = StagedProblem if name in _OF_STAGED_PROBLEMS else Problem
        with self._running():
            method = getattr(problem, name, None) or partial(getattr(protocol, name), problem)
            return checked(method(*arguments))


def _solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution) or not isinstance(solution.decision, Mapping):
        raise InputError("solve must return a methods.Solution({name: number}, value).")
    _check_finite("solve", {**solution.decision, "its value": solution.value})
    return solution


def _state(method: str, state: Any) -> Decision:
    if not isinstance(state, Mapping):
        raise InputError(f"{method} must give the state as {{name: number}}, not {state!r}.")
    _check_finite(method, state)
    return {name: float(value) for name, value in state.items()}


def _move(move: Any) -> Move:
    if not isinstance(move, Move):
        raise InputError("move must return a methods.Move({name: number}, value, expected).")
    _check_finite("move", {"its value": move.value, "its expected value": move.expected})
    return Move(_state("move", move.state), float(move.value), float(move.expected), move.gap)


def _final_value(value: Any) -> float:
    _check_finite("final_value", {"its answer": value})
    return float(value)


def _check_finite(method: str, numbers: Mapping[str, Any]) -> None:
    for name, value in numbers.items():
        if not _is_finite(value):
            raise InputError(f"{method} must give finite numbers, but {name} is {value!r}.")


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
