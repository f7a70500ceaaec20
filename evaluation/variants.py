"""A problem's variants: one for each combination of the parameters that are given as lists."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evaluation.grid import axes_of, grid_points
from evaluation.problems import PROBLEMS
from evaluation.user_models.user_problem import FileProblem, declared_parameters, instantiate
from methods import InputError, Problem
from methods.errors import unknown, validated
from methods.user_code import UserCode


@dataclass(frozen=True)
class Variant:
    problem: Problem
    columns: Mapping[str, Any]
    """The parameters that tell it from the other variants."""
    identity: tuple[Any, ...]
    """All that decides its results."""


def load_problem(problem: Any, /, **parameters: Any) -> list[Problem]:
    """The variants of a problem, as `select(..., problem=...)` takes them.

    Args:
        problem: A built-in problem's name, "FILE.py:NAME", or a `TwoStage`.
        **parameters: The problem's parameters. A list makes a variant of each of its values.
    """
    if isinstance(problem, str):
        return [variant.problem for variant in load_variants(problem, parameters, Path())]
    points = _points(declared_parameters(problem) | parameters)
    return [instantiate(problem, point) for point in points]


def load_variants(name: str, parameters: Mapping[str, Any], folder: Path) -> list[Variant]:
    """A file's path is relative to `folder`."""
    if UserCode.is_meant(name):
        return _from_file(UserCode.read(name, folder), parameters)
    if name not in PROBLEMS:
        raise InputError(f"{unknown('problem', name, PROBLEMS)} Or give your own as FILE.py:NAME.")
    built_in = PROBLEMS[name]
    settings = {**built_in.variants, **parameters}
    shown = list(dict.fromkeys([*built_in.variants, *axes_of(settings)]))
    variants = []
    for point in _points(settings):
        checked = validated(built_in.parameters, point, name)
        identity = name, built_in.revision, checked.model_dump(exclude_defaults=True)
        columns = {column: getattr(checked, column) for column in shown}
        variants.append(Variant(built_in.build(checked), columns, identity))
    return variants


def _from_file(code: UserCode, parameters: Mapping[str, Any]) -> list[Variant]:
    model = code.load()
    with code.blamed():
        declared = declared_parameters(model)
    settings = declared | dict(parameters)
    shown = list(dict.fromkeys([*axes_of(declared), *axes_of(settings)]))
    return [
        Variant(
            FileProblem(code, chosen),
            {column: point[column] for column in shown},
            (code.fingerprint, chosen),
        )
        for point in _points(settings)
        # The file's other values travel in its text, so they need not be picklable.
        for chosen in [{name: point[name] for name in (*shown, *parameters)}]
    ]


def _points(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """In an order that does not depend on how they were written, since selection may use it."""
    ordered = {
        name: _distinct(value) if isinstance(value, list) else value
        for name, value in sorted(settings.items())
    }
    return list(grid_points(ordered, "the problem"))


def _distinct(values: list[Any]) -> list[Any]:
    distinct = [value for k, value in enumerate(values) if value not in values[:k]]
    if all(isinstance(value, int | float) for value in distinct):
        return sorted(distinct)
    return sorted(distinct, key=str)
