"""The parameters of a user's function."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from methods.errors import InputError, unknown


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if isinstance(each.default, list)}


def check_arguments(function: Callable[..., Any], names: Collection[str], supplied: int) -> None:
    """Check that `names` fit the parameters after the first `supplied`, which go by position."""
    parameters = list(inspect.signature(function).parameters.values())[supplied:]
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    known = [each.name for each in named]
    for name in names if all(each.kind != each.VAR_KEYWORD for each in parameters) else ():
        if name not in known:
            raise unknown("parameter", name, known)
    for each in named:
        if each.default is each.empty and each.name not in names:
            raise InputError(f'the parameter "{each.name}" has no default, so it needs a value.')
