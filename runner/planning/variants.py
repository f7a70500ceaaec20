"""The problems of an experiment: one for each combination of the listed parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from evaluation.problems import PROBLEMS
from methods import InputError, Problem
from methods.errors import unknown, validated
from runner.planning.grid import axes_of, grid_points
from runner.planning.identity import identify


@dataclass(frozen=True)
class Variant:
    id: str
    problem: Problem
    columns: Mapping[str, Any]
    """The parameters that tell it from the other variants."""


def plan_variants(table: Mapping[str, Any]) -> list[Variant]:
    settings = dict(table)
    name = str(settings.pop("name", "portfolio"))
    if name not in PROBLEMS:
        raise InputError(f"[problem]: {unknown('problem', name, PROBLEMS)}")
    built_in = PROBLEMS[name]
    settings = {**built_in.variants, **settings}
    shown = list(dict.fromkeys([*built_in.variants, *axes_of(settings)]))
    variants = {}
    for point in grid_points(settings, "[problem]"):
        parameters = validated(built_in.parameters, point, "[problem]")
        identity = identify(name, built_in.revision, parameters.model_dump(exclude_defaults=True))
        columns = {column: getattr(parameters, column) for column in shown}
        variants[identity] = Variant(identity, built_in.build(parameters), columns)
    return list(variants.values())
