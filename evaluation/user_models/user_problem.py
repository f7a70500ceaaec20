"""A user's problem, with its answers checked and its errors traced to their lines."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from evaluation.user_models.two_stage import TwoStage
from methods import Evaluation, InputError, Outcomes, Problem, Rows, Scenarios, Solution
from methods.arrays import Vector
from methods.problem import Decision, Sense, check_problem, is_chronological, is_separable
from methods.user_code import UserCode, check_arguments, defaults_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def declared_parameters(model: Any) -> dict[str, Any]:
    """Give the parameters that a user's model has by default. Some may be lists."""
    if isinstance(model, TwoStage):
        return dict(model.parameters)
    return defaults_of(model) if _is_factory(model) else {}


def instantiate(model: Any, parameters: Mapping[str, Any]) -> Problem:
    """Make one variant of a `TwoStage`, or of a class or function that makes problems."""
    if isinstance(model, TwoStage):
        from evaluation.user_models.pyomo_problem import PyomoProblem  # loads Pyomo

        return PyomoProblem(model, parameters)
    if _is_factory(model):
        if "scenarios" in inspect.signature(model).parameters:
            raise InputError("this builds the model. Name the TwoStage(...) that wraps it instead.")
        check_arguments(model, parameters, supplied=0)
        model = model(**parameters)
    elif parameters:
        raise InputError(f"this is a finished problem, so {next(iter(parameters))} cannot be set.")
    check_problem(model)
    return model


def _is_factory(model: Any) -> bool:
    return inspect.isclass(model) or (callable(model) and not hasattr(model, "solve"))


@dataclass(frozen=True)
class UserProblem(Problem):
    """One variant of what the user wrote, which is made where it is first used."""

    code: UserCode
    parameters: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the code and the parameters, and not the problem that was made from them."""
        return UserProblem, (self.code, self.parameters)

    @cached_property
    def _problem(self) -> Problem:
        model = self.code.load()
        with self.code.blamed():
            return instantiate(model, declared_parameters(model) | dict(self.parameters))

    @property
    def sense(self) -> Sense:
        return self._problem.sense

    @property
    def separable(self) -> bool:
        return is_separable(self._problem)

    @property
    def chronological(self) -> bool:
        return is_chronological(self._problem)

    def solve(self, scenarios: Scenarios) -> Solution:
        return self._solution(self._call("solve", scenarios))

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        evaluation = self._call("evaluate", decision, rows)
        with self.code.blamed():
            return _checked(evaluation, len(rows))

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        return self._call("outcomes", decision, rows)

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        evaluation = self._call("summarise", decision, outcomes, weights)
        with self.code.blamed():
            return _checked(evaluation, len(weights))

    def check(self, rows: Rows) -> None:
        self._call("check", rows)

    def optimum(self, rows: Rows) -> Solution | None:
        solution = self._call("optimum", rows)
        return None if solution is None else self._solution(solution)

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure | None":
        return self._call("plot", results, optima, title)

    def _call(self, name: str, *arguments: Any) -> Any:
        """Call a method of the problem, or the protocol's default if it has none."""
        problem = self._problem
        with self.code.blamed():
            if hasattr(problem, name):
                return getattr(problem, name)(*arguments)
            return getattr(Problem, name)(problem, *arguments)

    def _solution(self, solution: Any) -> Solution:
        with self.code.blamed():
            if not isinstance(solution, Solution) or not isinstance(solution.decision, Mapping):
                raise InputError("solve must return a methods.Solution({name: number}, value).")
            return solution


def _checked(evaluation: Any, count: int) -> Evaluation:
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
    if features is not None:
        features = np.asarray(features, dtype=float)
        if features.ndim != 2 or len(features) != count:
            raise InputError(f"features must have the shape ({count}, any).")
    return replace(
        evaluation, contributions=contributions, infeasible=infeasible, features=features
    )
