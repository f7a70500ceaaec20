"""The methods of an experiment, with their listed options expanded."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from evaluation.grid import axes_of, describe, grid_points
from methods import InputError, Rows
from methods.data.included import forced_rows
from methods.errors import unknown, validated
from methods.method import AnyMethod, Options
from methods.registry import METHODS
from methods.selectors.own_function import plug_in, plug_in_options
from methods.user_code import UserCode
from runner.files.reading.options import ReadOptions
from runner.plan.columns import GAP_COLUMNS, SCORE_COLUMNS, SET_COLUMNS, table_cell
from runner.plan.given import GIVEN, GivenOptions, given_options
from runner.plan.identity import identify

_RESERVED = {*SET_COLUMNS, *SCORE_COLUMNS, *GAP_COLUMNS, "status", "message", "seconds", "bound"}


@dataclass(frozen=True)
class MethodSetup:
    """A label with one value for each of its listed options: the thing that is ranked."""

    label: str
    columns: Mapping[str, Any]
    method: AnyMethod
    options: Options
    forced: tuple[int, ...] = ()
    """The rows that `include` names."""

    @cached_property
    def name(self) -> str:
        return f"{self.label} ({describe(self.columns)})" if self.columns else self.label

    @cached_property
    def id(self) -> str:
        # Defaults are left out, so that a new option voids no stored set.
        options = self.options.model_dump(exclude_defaults=True)
        if self.forced:  # dates are cosmetic, until they decide which rows are meant
            options["include"] = self.forced
        return identify(self.method.name, self.method.revision, options)

    @property
    def time_limit(self) -> float | None:
        return getattr(self.options, "time_limit", None)

    @property
    def own_size(self) -> int | None:
        """That of a given set, which exists at no other."""
        return len(self.options.positions) if isinstance(self.options, GivenOptions) else None


def method_of(label: str, table: Mapping[str, Any], folder: Path) -> AnyMethod:
    name, known = table["method"], METHODS | {GIVEN.name: GIVEN}
    if UserCode.is_meant(name):
        return plug_in(UserCode.read(name, folder))
    if not isinstance(name, str) or name not in known:
        raise InputError(f"[methods.{label}]: {unknown('method', name, known)}")
    return known[name]


def plan_series(
    label: str, table: Mapping[str, Any], folder: Path, rows: Rows, source: ReadOptions
) -> list[MethodSetup]:
    """Paths are relative to `folder`. `rows` are those that sets are selected from."""
    where, method = f"[methods.{label}]", method_of(label, table, folder)
    settings = {name: value for name, value in table.items() if name != "method"}
    distinct: dict[str, MethodSetup] = {}
    for point in grid_points(settings, where):
        options: Options
        if method is GIVEN:
            options = given_options(point, where, folder, rows, source)
        elif method.external:
            options = plug_in_options(UserCode.read(table["method"], folder), point)
        elif "tolerance" in point:
            raise InputError(f"{where}: a sweep goes by sizes, so it cannot take a tolerance.")
        else:
            options = validated(method.options, point, where)
            point = options.model_dump()
        columns = {
            f"method_{name}" if name in _RESERVED else name: _cell(point[name])
            for name in axes_of(settings)
        }
        series = MethodSetup(
            label, columns, method, options, tuple(forced_rows(rows, options.include).tolist())
        )
        distinct.setdefault(series.id, series)
    return list(distinct.values())


def _cell(value: Any) -> Any:
    return ", ".join(value) if isinstance(value, tuple) else table_cell(value)
