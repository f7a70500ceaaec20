"""The cases of a rolling backtest: each fold as a walk, without the columns that only inform."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from operator import mul
from typing import Any

from evaluation import rolling
from evaluation.rolling import Walk, with_columns
from methods import InputError, Rows
from methods.analogs import check_size
from methods.conditional.options import REVISION
from methods.conditional.recent import refuse_repeated_times
from runner.files.reading.spelling import counted
from runner.plan.cases import Case, Dataset, blamed_on
from runner.plan.experiment import Experiment
from runner.plan.grid import PlannedSeries
from runner.plan.identity import identify, identify_whole
from runner.plan.rolling import DEFAULT_SPLIT


@dataclass(frozen=True, eq=False)
class RollingCase(Case):
    """A case whose held-out rows are met one by one. `train` and `test` have only the outcomes."""

    outcomes: tuple[int, ...]
    informing: tuple[int, ...]
    staged: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return RollingCase, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def walk(self) -> Walk:
        assert self.spans
        (learnt, judged), history = self.spans, self.dataset.history
        # At its last row, a multi-stage problem still looks ahead by the next row's forecasts.
        train, rows = history.span(learnt), history.span(slice(judged.stop + self.staged))
        held_out, rows = range(judged.start, judged.stop), replace(rows, means=train.means)
        return Walk(train, rows, held_out, self.outcomes, self.informing, self.staged)

    @cached_property
    def train_id(self) -> str:
        """The id of the whole walk, on which its sets depend as much as their evaluations."""
        walk, read = self.walk, sorted((*self.outcomes, *self.informing))
        rows = identify_whole(with_columns(walk.rows, read))
        outcomes = [read.index(each) for each in self.outcomes]
        return identify(REVISION, rolling.REVISION, rows, self.spans, outcomes, self.staged)

    @cached_property
    def test_id(self) -> str:
        return self.train_id

    @cached_property
    def whole_ids(self) -> tuple[str, str]:
        return self.train_id, self.train_id

    def extent(self) -> dict[str, Any]:
        return super().extent() | {"rows_after_gaps": len(self.after_gaps)}

    @property
    def after_gaps(self) -> list[int]:
        """The held-out rows that directly follow no other."""
        return sorted(set(self.walk.held_out) - set(self.walk.foreseen))

    def _narrowed(self, rows: Rows) -> Rows:
        return with_columns(rows, self.outcomes)


def rolling_cases(cases: list[Case], series: list[PlannedSeries], size: int) -> list[Case]:
    """Give the cases as walks. A column that informs any series is in no series' scenarios."""
    found: list[Case] = []
    for case in cases:
        source, columns = case.dataset.source, case.dataset.history.rows.columns
        _check_data(case.dataset)
        outcomes = set(range(len(columns)))
        for each in series:
            assert each.outlook
            with blamed_on(case.dataset.name):
                outcomes &= set(each.outlook.options.outcome_columns(columns))
        informing = tuple(sorted(set(range(len(columns))) - outcomes))
        dimension = case.dimension if source.dimensions else max(len(outcomes), 1)
        if dimension > len(outcomes):
            raise InputError(
                f"{case.dataset.name} has {counted(len(outcomes), 'column')} beside the covariates "
                f"and forecasts, but scenarios need {dimension}."
            )
        title = case.title.removesuffix(str(case.dimension)) + str(dimension)
        place = case.number, case.dataset, case.fold, dimension, case.spans, title
        walked = RollingCase(*place, tuple(sorted(outcomes)[:dimension]), informing)
        with blamed_on(title):
            if not walked.walk.foreseen:
                raise InputError(
                    "no held-out row directly follows another, so none can be forecast."
                )
        for each in series:
            with blamed_on(f"[methods.{each.label}]"):
                _check_outlook(each, walked, size)
        found.append(walked)
    return found


def _check_data(dataset: Dataset) -> None:
    """Refuse data that cannot be walked through, or in which the present gives the future away."""
    source, rows = dataset.source, dataset.history.rows
    for name in ("seasons", "weight_column"):
        if getattr(source, name):
            raise InputError(f"a rolling backtest weights the past itself. Leave `{name}` out.")
    if rows.source:
        raise InputError("a rolling backtest takes a table, not a network.")
    if dataset.overlap:
        raise InputError(
            f"the returns of {dataset.name} span {dataset.overlap + 1} rows and so overlap: each "
            "step of a rolling backtest would have seen most of the next. Read the prices without "
            "a horizon, and get longer returns with `step`."
        )
    if rows.times is not None:
        with blamed_on(dataset.name):
            refuse_repeated_times(rows.times)


def _check_outlook(series: PlannedSeries, case: RollingCase, size: int) -> None:
    """Refuse what could be grown at no step."""
    outlook, method = series.outlook, series.selector.method
    assert outlook
    if method.uses_problem and outlook.horizon > 1:
        raise InputError(
            f"{method.name} selects for one row or period ahead only, but `horizon` is "
            f"{outlook.horizon}. Leave it out with `methods`."
        )
    check_size(list(accumulate(outlook.stages(size), mul)), case.train.values[0].size)


def check_staged(experiment: Experiment, series: list[PlannedSeries]) -> None:
    """Refuse series that cannot serve a multi-stage problem."""
    for each in series:
        if each.selector.method.uses_problem:
            raise InputError(
                f"[methods.{each.label}]: {each.selector.method.name} selects for two-stage "
                "problems, and this one has many stages. Leave it out with `methods`."
            )
        assert experiment.rolling
        own = {*experiment.methods[each.label], *each.columns}  # a range is among the columns
        if not (experiment.rolling.horizon or "horizon" in own):
            raise InputError("a multi-stage problem needs a `horizon`: how far to look ahead.")


def describe_walks(cases: list[Case]) -> str:
    """Say for each data set which rows are walked through, and where they have gaps."""
    sentences, datasets = [], {case.dataset: None for case in cases}
    for dataset in datasets:
        own = {c.fold: c for c in cases if c.dataset is dataset and isinstance(c, RollingCase)}
        source, first, last = dataset.source, own[0], own[max(own)]
        kind = "period" if first.train.has_periods else "row"
        steps = counted(sum(len(case.walk.held_out) for case in own.values()), f"held-out {kind}")
        usual = all(getattr(source, name) == value for name, value in DEFAULT_SPLIT.items())
        whose = f" of {dataset.name}" * (len(datasets) > 1)
        learnt = f"at most {source.window:,}" if source.window else "the"
        sentences.append(
            f"The rolling backtest{whose} walks through {steps} from {first.names[1][0]} to "
            f"{last.names[1][-1]}, in {counted(len(own), 'fold')}"
            + f" (by default, the last {DEFAULT_SPLIT['holdout']:.0%})" * usual
            + f". A fold learns from {learnt} {kind}s before it"
            + (f", less a gap of {source.gap}." if source.gap else ".")
        )
        if after := [dataset.names[row] for case in own.values() for row in case.after_gaps]:
            sentences.append(
                f"A gap comes before {counted(len(after), f'held-out {kind}')}, first before "
                f"{after[0]}. No forecast is scored and no two-stage decision is made for such a "
                f"{kind}"
                + ", and a multi-stage problem's state waits out the gap" * first.staged
                + "."
            )
    return " ".join(sentences)
