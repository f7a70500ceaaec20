"""A problem from a user's file, with its answers checked and its errors traced to their lines."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from evaluation.user_models.two_stage import TwoStage
from methods import Evaluation, InputError, Problem, Rows, Solution
from methods.problem import Decision, Sense, check_problem
from methods.user_code import UserCode, check_arguments, defaults_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def declared_parameters(model: Any) -> dict[str, Any]:
    """The parameters, some perhaps lists, that a user's model has unless others are given."""
    if isinstance(model, TwoStage):
        return dict(model.parameters)
    return defaults_of(model) if _is_factory(model) else {}


def instantiate(model: Any, parameters: Mapping[str, Any]) -> Problem:
    """One variant of a `TwoStage`, of a class or function that makes problems, or of a problem."""
    if isinstance(model, TwoStage):
        from evaluation.user_models.pyomo_problem import variant_of  # loads Pyomo

        return variant_of(model, parameters)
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
class FileProblem(Problem):
    code: UserCode
    parameters: Mapping[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers get the text, not what was made from it."""
        return FileProblem, (self.code, self.parameters)

    @cached_property
    def _problem(self) -> Problem:
        model = self.code.load()
        with self.code.blamed():
            return instantiate(model, declared_parameters(model) | dict(self.parameters))

    @property
    def sense(self) -> Sense:
        return self._problem.sense

    def solve(self, scenarios: Rows) -> Solution:
        return self._solution(self._call("solve", scenarios))

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        evaluation = self._call("evaluate", decision, rows)
        with self.code.blamed():
            return _checked(evaluation, rows)

    def check(self, rows: Rows) -> None:
        self._call("check", rows)

    def optimum(self, rows: Rows) -> Solution | None:
        solution = self._call("optimum", rows)
        return None if solution is None else self._solution(solution)

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure | None":
        return self._call("plot", results, optima, title)

    def _call(self, name: str, *arguments: Any) -> Any:
        """A problem that does not subclass the protocol gets its optional methods all the same."""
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


def _checked(evaluation: Any, rows: Rows) -> Evaluation:
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"evaluate must return a methods.Evaluation, not {type(evaluation)}.")
    contributions = np.asarray(evaluation.contributions, dtype=float)
    given = evaluation.infeasible
    infeasible = np.zeros(len(rows), dtype=bool) if given is None else np.asarray(given, dtype=bool)
    features = evaluation.features
    if not contributions.shape == infeasible.shape == (len(rows),):
        raise InputError(
            f"contributions and infeasible must have one entry for each of {len(rows)} rows."
        )
    if not np.isfinite(contributions[~infeasible]).all():
        raise InputError("contributions must be finite. Mark such rows as infeasible instead.")
    if features is not None:
        features = np.asarray(features, dtype=float)
        if features.ndim != 2 or len(features) != len(rows):
            raise InputError(f"features must have the shape ({len(rows)}, any).")
    return replace(
        evaluation, contributions=contributions, infeasible=infeasible, features=features
    )
