"""A user's function `(data, size, **options)` as a method."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from methods.errors import InputError
from methods.method import AnyMethod, Choice, Method, Options, Request
from methods.selection import Selection
from methods.users.code import UserCode, check_arguments, strings_in

_SUPPLIED = "seed", "weights"


class Arguments(Options, frozen=True):
    """The keywords that go to the function."""

    arguments: dict[str, Any]

    def deciding(self, rows: Any) -> dict[str, Any]:
        return {"arguments": self.arguments}


def function_method(code: UserCode) -> AnyMethod:
    """Give the function as a method, which is seeded if it has a parameter named seed."""
    return Method(
        code.title,
        partial(_choose, code),
        Arguments,
        seeded="seed" in _supplied(code),
        scale_free=True,
        external=True,
        code=code,
    )


def function_options(code: UserCode, settings: Mapping[str, Any]) -> Options:
    """Check that `settings` fit the function's parameters, and give them as options."""
    function, supplied = code.load(), _supplied(code)
    with code.blamed():
        if clash := set(supplied) & set(settings):
            raise InputError(f"{clash.pop()} is passed to it anyway. Leave it out.")
        check_arguments(function, [*settings, *supplied], supplied=2)
    return Arguments(arguments=dict(settings))


def _supplied(code: UserCode) -> list[str]:
    function = code.load()
    with code.blamed():
        return [name for name in _SUPPLIED if name in inspect.signature(function).parameters]


def _choose(code: UserCode, request: Request, options: Arguments) -> Choice:
    code.inputs.add_named(strings_in(options.arguments))
    rows, function = request.rows, code.load()
    table = rows.frame(rows.labels)
    offered = {"seed": request.seed, "weights": request.weights.copy()}
    extras = {name: offered[name] for name in _supplied(code)}
    with code.blamed():
        return _as_choice(function(table, request.size, **extras, **options.arguments), request)


def _as_choice(answer: Any, request: Request) -> Choice:
    size, count = request.size, len(request.weights)
    if isinstance(answer, Selection):
        answer = answer.indices, answer.probabilities
    if not (isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0])):
        answer = answer, np.full(size, 1 / size)
    indices, probabilities = np.asarray(answer[0]), np.asarray(answer[1], dtype=float)
    whole = indices.shape == (size,) and indices.dtype.kind in "iu"
    if not whole or len(set(indices.tolist()) & set(range(count))) < size:
        raise InputError(f"must return {size} distinct positions below {count}, not {indices}.")
    if probabilities.shape != (size,) or not (probabilities > 0).all():
        raise InputError(f"must return {size} positive probabilities, not {probabilities}.")
    if abs(probabilities.sum() - 1) > 1e-6:
        raise InputError(f"its probabilities sum to {probabilities.sum():g}, not 1.")
    return Choice(indices.astype(np.int64), probabilities / probabilities.sum())
