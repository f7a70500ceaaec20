"""The plan: every set that an experiment asks for, and the problems that judge it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from methods import InputError
from methods.entry import checked_size
from methods.errors import validated
from methods.matching import points_to_match
from methods.method import AnyMethod, Options
from methods.registry import find_method
from runner.planning.data import Data, load_data
from runner.planning.experiment import Experiment, Overrides, load_experiment
from runner.planning.grid import axes_of, count_points, describe, grid_points
from runner.planning.identity import identify
from runner.planning.variants import Variant, plan_variants


@dataclass(frozen=True)
class Series:
    """A label with one value for each of its listed options: the thing that is ranked."""

    label: str
    columns: Mapping[str, Any]
    method: AnyMethod
    options: Options

    @cached_property
    def name(self) -> str:
        return f"{self.label} ({describe(self.columns)})" if self.columns else self.label

    @cached_property
    def id(self) -> str:
        # Defaults are left out, so that a new option voids no stored set.
        options = self.options.model_dump(exclude_defaults=True)
        return identify(self.method.name, self.method.revision, options)

    @property
    def time_limit(self) -> float | None:
        return getattr(self.options, "time_limit", None)


@dataclass(frozen=True, slots=True)
class PlannedSet:
    id: str
    series: Series
    dimension: int
    size: int
    seed: int | None

    @property
    def cell(self) -> str:
        seed = "" if self.seed is None else f", seed {self.seed}"
        return f"dimension {self.dimension}, size {self.size}{seed}"

    @property
    def name(self) -> str:
        return f"{self.series.name}, {self.cell}"


@dataclass(frozen=True)
class Plan:
    name: str
    experiment: Experiment
    data: Data
    variants: list[Variant]
    series: list[Series]
    sets: list[PlannedSet]
    """In the order of the tables. Labels that resolve to one job share an id."""

    @cached_property
    def sharing(self) -> dict[str, list[PlannedSet]]:
        """The planned sets by id: one entry for each job."""
        groups: dict[str, list[PlannedSet]] = {}
        for planned in self.sets:
            groups.setdefault(planned.id, []).append(planned)
        return groups


def make_plan(path: Path, overrides: Overrides) -> Plan:
    experiment = load_experiment(path, overrides)
    _check_count(experiment, len(overrides.dimensions or [1]))  # before any list is expanded
    series = [each for item in experiment.methods.items() for each in _series(*item)]
    variants = plan_variants(experiment.problem)
    data = load_data(experiment.data, overrides)
    _check_count(experiment, len(data.samples))
    _check_data(data, experiment.sizes, series, variants)

    sets = []
    for each, (dimension, sample), size in product(series, data.samples.items(), experiment.sizes):
        for seed in range(experiment.seeds) if each.method.seeded else [None]:
            identity = identify(sample.source_id, each.id, size, seed)
            sets.append(PlannedSet(identity, each, dimension, size, seed))
    return Plan(path.stem, experiment, data, variants, series, sets)


def _method(label: str, table: Mapping[str, Any]) -> AnyMethod:
    try:
        return find_method(table["method"])
    except InputError as error:
        raise InputError(f"[methods.{label}]: {error}") from None


def _series(label: str, table: Mapping[str, Any]) -> Iterator[Series]:
    where, method = f"[methods.{label}]", _method(label, table)
    settings = {name: value for name, value in table.items() if name != "method"}
    if "tolerance" in settings:
        raise InputError(f"{where}: a sweep goes by sizes, so it cannot take a tolerance.")
    seen = set()
    for point in grid_points(settings, where):
        options = validated(method.options, point, where)
        columns = {name: getattr(options, name) for name in axes_of(settings)}
        series = Series(label, columns, method, options)
        if series.id not in seen:
            seen.add(series.id)
            yield series


def _check_count(experiment: Experiment, dimensions: int) -> None:
    per_cell = sum(
        count_points(table) * (experiment.seeds if _method(label, table).seeded else 1)
        for label, table in experiment.methods.items()
    )
    count = per_cell * len(experiment.sizes) * dimensions
    if count > experiment.max_sets:
        raise InputError(
            f"the grid has at least {count:,} sets, over the limit of {experiment.max_sets:,}. "
            "Use fewer seeds, sizes or options, or raise the limit with --max-sets."
        )


def _check_data(
    data: Data, sizes: list[int], series: list[Series], variants: list[Variant]
) -> None:
    for sample in data.samples.values():
        checked_size(max(sizes), sample.source)
        for variant in variants:
            variant.problem.check(sample.source)
        # Unknown columns are refused, and lopsided ones warned of, here and not on a worker.
        for each in series:
            points_to_match(sample.source, each.options, scale_free=each.method.scale_free)
