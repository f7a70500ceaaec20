"""A user's problem, with its answers checked and its errors traced to their lines."""

import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

from evaluation.user_models.two_stage import TwoStage
from methods import InputError, Problem
from methods.problem import check_problem
from methods.users.checked_problem import CheckedProblem
from methods.users.code import UserCode, check_arguments, defaults_of, strings_in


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


class UserProblem(CheckedProblem):
    """One variant of what the user wrote. None of their code runs until it is used.

    `picks` say which value of each listed parameter it has. The lists may stand in the user's file,
    and their values need not be picklable.
    """

    def __init__(self, code: UserCode, given: Mapping[str, Any], picks: Mapping[str, int]) -> None:
        self.code, self._given, self._picks = code, dict(given), picks

    def __reduce__(self) -> tuple[Any, ...]:
        return UserProblem, (self.code, self._given, self._picks)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        model = self.code.load()
        with self.code.blamed():
            settings = declared_parameters(model) | self._given
        self.code.inputs.add_named(strings_in(self._given))
        return settings | {name: settings[name][pick] for name, pick in self._picks.items()}

    @cached_property
    def wrapped(self) -> Problem:
        model, parameters = self.code.load(), self.parameters
        with self.code.blamed():
            return instantiate(model, parameters)

    def _running(self) -> AbstractContextManager[None]:
        return self.code.blamed()
