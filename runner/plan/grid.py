"""The axes of an experiment, expanded: its series and its variants, and their tables' columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from evaluation.grid import axes_of, describe, grid_points
from evaluation.variants import load_variants
from methods import InputError, NotApplicableError, Problem
from methods.errors import unknown
from methods.method import AnyMethod
from methods.pipeline import Selector, resolve_method
from methods.problem import Sense
from methods.registry import METHODS
from methods.user_code import UserCode
from runner.plan.cases import Case
from runner.plan.experiment import Experiment
from runner.plan.given import GIVEN, given_options
from runner.plan.identity import identify, identify_object

CASE_COLUMNS = "dataset", "fold", "dimension"
SET_COLUMNS = "set_id", "label", "series", "method", "dimension", "size", "seed"
SET_FIGURES = "seconds", "wasserstein", "moment_distance", "bound", "effective_size"
SCORE_COLUMNS = "in_sample", "out_of_sample", "optimum", "discretization_error", "infeasible_share"
GAP_COLUMNS = "best_found", "gap_to_best_found"

_SHARED = {*CASE_COLUMNS, *SET_COLUMNS, *SCORE_COLUMNS, *GAP_COLUMNS}
_NO_OPTION = {*_SHARED, *SET_FIGURES, "status", "message", "run_id"}
_NO_PARAMETER = {*_SHARED, "name", "value"}


@dataclass(frozen=True, eq=False)
class PlannedSeries:
    """A label with one value for each of its listed options: the thing that is ranked."""

    number: int
    """Its position among the plan's series."""
    label: str
    columns: Mapping[str, Any]
    selector: Selector

    @cached_property
    def name(self) -> str:
        return f"{self.label} ({describe(self.columns)})" if self.columns else self.label

    def id_in(self, case: Case) -> str:
        """Give the id of the method with what its options mean for the rows of `case`."""
        method, options = self.selector.method, self.selector.options
        if method.code:
            return self._code_id
        try:
            return identify(method.name, method.revision, options.deciding(case.train))
        except NotApplicableError as error:  # its job will say so
            return identify(method.name, str(error))

    @cached_property
    def _code_id(self) -> str:
        code, options = self.selector.method.code, dict(self.selector.options)["arguments"]
        return identify_object([code and code.content, sorted(options.items())])


@dataclass(frozen=True)
class PlannedVariant:
    """A variant of the problem, named for the store and the tables."""

    id: str
    problem: Problem
    sense: Sense
    is_users: bool
    columns: Mapping[str, Any]
    """The parameters that tell it from the other variants, under their names in the tables."""


def method_of(label: str, table: Mapping[str, Any], folder: Path) -> AnyMethod:
    """Give the method of a table such as [methods.LABEL]."""
    name, known = table["method"], METHODS | {GIVEN.name: GIVEN}
    if callable(name) or UserCode.is_meant(name):
        return resolve_method(name, folder)
    if not isinstance(name, str) or name not in known:
        raise InputError(f"[methods.{label}]: {unknown('method', name, known)}")
    return known[name]


def plan_series(experiment: Experiment) -> list[PlannedSeries]:
    """Give a series for each label and each combination of its listed options."""
    series: list[PlannedSeries] = []
    reading = next(iter(experiment.datasets.values()))
    for label, table in experiment.methods.items():
        where, method = f"[methods.{label}]", method_of(label, table, experiment.folder)
        settings, seen = {k: v for k, v in table.items() if k != "method"}, set()
        for point in grid_points(settings, where):
            if method is GIVEN:
                selector = Selector(method, given_options(point, where, experiment.folder, reading))
            else:
                selector = Selector.checked(method, point, where)
            if getattr(selector.options, "tolerance", None) is not None:
                raise InputError(f"{where}: a sweep goes by sizes, so it cannot take a tolerance.")
            point = point if method.external else selector.options.model_dump()
            columns = {
                f"method_{name}" if name in _NO_OPTION else name: _cell(point[name])
                for name in axes_of(settings)
            }
            if (identity := identify_object(point)) not in seen:
                seen.add(identity)
                series.append(PlannedSeries(len(series), label, columns, selector))
    return series


def plan_variants(experiment: Experiment, taken: Collection[str]) -> list[PlannedVariant]:
    """Give the problem's variants. `taken` are the columns of the methods' options."""
    return [
        PlannedVariant(
            identify_object(each.identity) if each.is_users else identify(*each.identity),
            each.problem,
            each.problem.sense,
            each.is_users,
            {column_name(name, taken): _cell(value) for name, value in each.columns.items()},
        )
        for each in load_variants(experiment.problem, experiment.parameters, experiment.folder)
    ]


def column_name(name: str, taken: Collection[str]) -> str:
    """Name a problem's parameter or metric apart from the tables' other columns."""
    return f"problem_{name}" if name in _NO_PARAMETER or name in taken else name


def _cell(value: Any) -> Any:
    if isinstance(value, tuple) and all(isinstance(each, str) for each in value):
        return ", ".join(value)
    return value if isinstance(value, int | float | str) else str(value)
