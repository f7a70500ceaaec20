"""The plan: every set that an experiment asks for, and the problems that judge it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from evaluation.grid import count_points
from methods import InputError, NotApplicableError
from runner.plan.cases import Case, Dataset, blamed_on, plan_cases
from runner.plan.experiment import Experiment, load_experiment
from runner.plan.grid import PlannedSeries, PlannedVariant, method_of, plan_series, plan_variants
from runner.plan.identity import identify


@dataclass(frozen=True, slots=True)
class PlannedSet:
    """One point of the grid."""

    id: str
    """That of the job which selects it. Labels and cases that ask for the same thing share it."""
    key: str
    """The id, made distinct where cases have the same rows to select from."""
    series: PlannedSeries
    case: Case
    size: int
    seed: int | None

    @property
    def size_and_seed(self) -> str:
        return f"size {self.size}" + ("" if self.seed is None else f", seed {self.seed}")

    @property
    def name(self) -> str:
        return f"{self.series.name}, {self.case.title}, {self.size_and_seed}"


@dataclass(frozen=True)
class Plan:
    """An experiment with its data loaded, its grid expanded, and every mistake found."""

    experiment: Experiment
    cases: list[Case]
    variants: list[PlannedVariant]
    series: list[PlannedSeries]
    sets: list[PlannedSet]
    """In the order of the tables."""

    @cached_property
    def datasets(self) -> list[Dataset]:
        return list(dict.fromkeys(case.dataset for case in self.cases))

    @cached_property
    def sharing(self) -> dict[str, list[PlannedSet]]:
        """The planned sets by key: those of one entry differ only in their labels."""
        groups: dict[str, list[PlannedSet]] = {}
        for planned in self.sets:
            groups.setdefault(planned.key, []).append(planned)
        return groups

    @property
    def inputs(self) -> list[Path]:
        """The files that it was made from, which no output may replace."""
        given = [getattr(each.selector.options, "file", None) for each in self.series]
        return [
            *(path for each in self.datasets for path in each.source.path),
            *filter(None, given),
        ]

    def about_data(self, field: str) -> str:
        """Give a field of the data sets as text, under their names if there are several."""
        if len(self.datasets) == 1:
            return getattr(self.datasets[0], field)
        return "\n".join(f"{each.name}: {getattr(each, field)}" for each in self.datasets)


def make_plan(experiment: Any, /, **overrides: Any) -> Plan:
    """Plan an experiment's name, file or dict, with the keywords of `load_experiment`."""
    asked = load_experiment(experiment, **overrides)
    _check_count(asked)  # before any list is expanded
    cases, series = plan_cases(asked.datasets), plan_series(asked)
    variants = plan_variants(asked, {name for each in series for name in each.columns})
    # A given set is of no use without the others at its size.
    fixed = filter(None, (each.selector.options.fixed_size for each in series))
    asked = asked.model_copy(update={"sizes": sorted({*asked.sizes, *fixed})})
    _check_cases(cases, max(asked.sizes), series, variants)
    return Plan(asked, cases, variants, series, list(_sets(asked, cases, series, variants)))


def _sets(
    asked: Experiment,
    cases: list[Case],
    series: list[PlannedSeries],
    variants: list[PlannedVariant],
) -> Iterator[PlannedSet]:
    owners: dict[str, Case] = {}
    for each, case in product(series, cases):
        method, fixed_size = each.selector.method, each.selector.options.fixed_size
        used = variants if method.uses_problem else []
        runs_users_code = method.code or any(variant.is_users for variant in used)
        inputs = case.whole_ids[0] if runs_users_code else case.train_id, each.id_in(case)
        seeds = range(asked.seeds) if method.seeded else [None]
        for size, seed in product([fixed_size] if fixed_size else asked.sizes, seeds):
            identity = identify(*inputs, size, seed, *(variant.id for variant in used))
            is_first = owners.setdefault(identity, case) is case
            key = identity if is_first else identify(identity, case.title)
            yield PlannedSet(identity, key, each, case, size, seed)


def _check_count(asked: Experiment) -> None:
    per_cell = sum(
        count_points(table) * (asked.seeds if method_of(label, table, asked.folder).seeded else 1)
        for label, table in asked.methods.items()
    )
    cases = sum(len(each.dimensions or [1]) * (each.folds or 1) for each in asked.datasets.values())
    count = per_cell * len(asked.sizes) * cases
    if count > asked.max_sets:
        raise InputError(
            f"the grid has {count:,} sets, over the limit of {asked.max_sets:,}. "
            "Use fewer seeds, sizes or options, or raise `max_sets`."
        )


def _check_cases(
    cases: list[Case], size: int, series: list[PlannedSeries], variants: list[PlannedVariant]
) -> None:
    """Refuse what no job could do, and warn of lopsided columns, here and not on a worker."""
    misfits: dict[PlannedSeries, list[NotApplicableError]] = {}
    for case in cases:
        with blamed_on(case.title if len(cases) > 1 else ""):
            for each in series:
                each.selector.check(case.train, size)
                try:
                    each.selector.options.deciding(case.train)
                except NotApplicableError as error:
                    misfits.setdefault(each, []).append(error)
            for variant in variants:
                variant.problem.check(case.train)
    for errors in misfits.values():
        if len(errors) == len(cases):  # otherwise it is skipped where it does not fit
            raise errors[-1]
