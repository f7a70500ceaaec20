"""The problems of an experiment, named for the store and the tables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evaluation.variants import load_variants
from methods import Problem
from runner.plan.identity import identify

SET_COLUMNS = "set_id", "label", "series", "method", "dimension", "size", "seed"
SCORE_COLUMNS = "in_sample", "out_of_sample", "optimum", "discretization_error", "infeasible_share"
GAP_COLUMNS = "best_found", "gap_to_best_found"

_RESERVED = {*SET_COLUMNS, *SCORE_COLUMNS, *GAP_COLUMNS, "name", "value"}


@dataclass(frozen=True)
class Variant:
    id: str
    problem: Problem
    columns: Mapping[str, Any]
    """The parameters that tell it from the other variants, under their names in the tables."""


def plan_variants(table: Mapping[str, Any], folder: Path, taken: Collection[str]) -> list[Variant]:
    """`taken` are the columns of the methods' options."""
    parameters = {name: value for name, value in table.items() if name != "name"}
    return [
        Variant(
            identify(*variant.identity),
            variant.problem,
            {
                column_name(name, taken): table_cell(value)
                for name, value in variant.columns.items()
            },
        )
        for variant in load_variants(str(table["name"]), parameters, folder)
    ]


def column_name(name: str, taken: Collection[str]) -> str:
    """The name of a problem's parameter or metric, kept apart from the tables' other columns."""
    return f"problem_{name}" if name in _RESERVED or name in taken else name


def table_cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else str(value)
