"""The plan: every set that an experiment asks for, and the problems that judge it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

from evaluation.grid import count_points
from methods import InputError
from methods.data.included import forced_rows
from methods.data.matching import points_to_match
from methods.pipeline import checked_size
from runner.plan.cases import Data, load_data
from runner.plan.columns import Variant, plan_variants
from runner.plan.experiment import Experiment, Overrides, load_experiment
from runner.plan.identity import identify
from runner.plan.series import MethodSetup, method_of, plan_series


@dataclass(frozen=True, slots=True)
class PlannedSet:
    id: str
    series: MethodSetup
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
    series: list[MethodSetup]
    sets: list[PlannedSet]
    """In the order of the tables. Labels that resolve to one job share an id."""

    inputs: list[Path]
    """The files that it was made from, which no output may replace."""

    @cached_property
    def sharing(self) -> dict[str, list[PlannedSet]]:
        """The planned sets by id: one entry for each job."""
        groups: dict[str, list[PlannedSet]] = {}
        for planned in self.sets:
            groups.setdefault(planned.id, []).append(planned)
        return groups


def make_plan(path: Path, overrides: Overrides) -> Plan:
    experiment, folder = load_experiment(path, overrides), path.parent
    _check_count(
        experiment, folder, len(overrides.dimensions or [1])
    )  # before any list is expanded
    data = load_data(experiment.data, overrides)
    _check_count(experiment, folder, len(data.samples))
    rows = data.samples[max(data.samples)].source
    series = [
        each
        for item in experiment.methods.items()
        for each in plan_series(*item, folder, rows, experiment.data)
    ]
    taken = {name for each in series for name in each.columns}
    variants = plan_variants(experiment.problem, folder, taken)
    # A given set is of no use without the others at its size.
    sizes = sorted({*experiment.sizes, *(each.own_size for each in series if each.own_size)})
    _check_data(data, sizes, series, variants)

    given = [
        folder / str(table["file"])
        for table in experiment.methods.values()
        if isinstance(table.get("file"), str)
    ]
    sets = []
    for each, (dimension, sample) in product(series, data.samples.items()):
        problems = [variant.id for variant in variants] if each.method.uses_problem else []
        seeds = range(experiment.seeds) if each.method.seeded else [None]
        for size, seed in product([each.own_size] if each.own_size else sizes, seeds):
            identity = identify(sample.source_id, each.id, size, seed, *problems)
            sets.append(PlannedSet(identity, each, dimension, size, seed))
    return Plan(
        path.stem,
        experiment.model_copy(update={"sizes": sizes}),
        data,
        variants,
        series,
        sets,
        [*data.paths, *given],
    )


def _check_count(experiment: Experiment, folder: Path, dimensions: int) -> None:
    per_cell = sum(
        count_points(table) * (experiment.seeds if method_of(label, table, folder).seeded else 1)
        for label, table in experiment.methods.items()
    )
    count = per_cell * len(experiment.sizes) * dimensions
    if count > experiment.max_sets:
        raise InputError(
            f"the grid has at least {count:,} sets, over the limit of {experiment.max_sets:,}. "
            "Use fewer seeds, sizes or options, or raise the limit with --max-sets."
        )


def _check_data(
    data: Data, sizes: list[int], series: list[MethodSetup], variants: list[Variant]
) -> None:
    for sample in data.samples.values():
        checked_size(max(sizes), sample.source)
        for variant in variants:
            variant.problem.check(sample.source)
        # Unknown columns are refused, and lopsided ones warned of, here and not on a worker.
        for each in series:
            points_to_match(sample.source, each.options, scale_free=each.method.scale_free)
            forced_rows(sample.source, each.options.include)
