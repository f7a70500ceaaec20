"""What the page and its figures show: the series, the errors' unit, and the details.

Accuracy, stability and optimism follow Kaut and Wallace (2007). An infeasible decision or a failed
set is infinitely bad in all three, since leaving it out would flatter. They are in the units of the
objective, so the report takes them by data set and problem.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from evaluation.figures.layout import MOST_SERIES, number, score
from runner.plan.grid import CASE_COLUMNS
from runner.report.findings import Findings, choose_wording, rows_where
from runner.report.ranking import (
    FAILED,
    baseline_series,
    errors_by_series,
    mixes_scales,
    relative_errors,
    standings,
    standings_by,
    subtract,
    unconditioned_series,
    with_failures,
)
from runner.report.verdict import Verdict, verdict

_DEFAULT_SHARE = 0.01
_OPTIMUM = "The optimum"
_MOST_PARTS = 6
_OUTCOMES = {
    "failed": "Failed",
    "skipped": "Skipped",
    "time_limit": "Stopped at the time limit",
    "dropped": "Dropped",
}


@dataclass(frozen=True)
class Example:
    """One case, size and variant, with a row per series in each table.

    `metrics` and `parts` may begin with a row for the optimum, which `errors` lacks.
    """

    case: dict[str, Any]
    case_name: str
    size: int
    variant: str
    """The parameters that tell this variant from the others, if there are others."""
    errors: "pd.Series[float]"
    metrics: pd.DataFrame
    parts: pd.DataFrame
    """The parts of the decisions that differ most."""
    part_count: int
    has_optimum: bool


@dataclass(frozen=True, kw_only=True)
class View:
    """A sweep's findings, made ready to be shown."""

    findings: Findings
    """With errors in the objective's units, and 0 for those that are only rounding."""
    scaled: Findings
    """The same with errors in `unit`, for the series in `shown` and the baselines."""
    unit: str
    """Either "%" or, where percentages would mislead, "" for the objective's units."""
    of_optimum: bool
    """Whether every optimum is far enough from 0 to be the scale of its errors."""
    verdict: Verdict
    ranking: pd.DataFrame
    """The `standings` in `unit`, by series, with the median also `in_objective`."""
    methods: list[str]
    """All series but the baselines, in the order of the ranking."""
    shown: list[str]
    """The methods for which there is room: the first, the last and the user's own sets."""
    baselines: list[str]
    """The series of `all-rows` or `point-forecast`, the best first."""
    differences: dict[str, pd.DataFrame]
    """By rival, each other `series`' paired `difference` from it in `unit`, `low` and `high`."""
    examples: dict[str, Example]
    """For each problem, the decisions at the verdict's size where the methods differ most."""

    @property
    def measure(self) -> str:
        """The error's name and unit, for an axis."""
        gaps = self.findings.against_best_found
        name = "gap to the best decision found" if gaps else choose_wording(self.findings).error
        best = "perfect foresight" if self.findings.rolling else "the optimum"
        if not self.unit:
            return f"{name}, in the objective's units"
        return f"{name}, % of {best}" if self.of_optimum and not gaps else f"{name}, %"

    @property
    def worst(self) -> str:
        """What makes an error infinite in this sweep."""
        if not self.ranking["failed"].any():
            return "infeasible"
        return "infeasible or failed" if self.findings.infeasible.any() else "failed"

    def write(self, error: float, unit: str | None = None) -> str:
        """Write an error, by default in the view's unit, or else what made it infinite."""
        return score(error, self.unit if unit is None else unit).replace("infeasible", self.worst)


def make_view(findings: Findings) -> View:
    """Choose the unit and the series to show, and work out the verdict and the differences."""
    column, results = findings.error_column, findings.results
    # With no sets there are no failures or baselines to add, so the rows keep their index.
    scores = relative_errors(replace(findings, sets=findings.sets.head(0)))
    of_optimum = bool(scores["of_optimum"].all())
    relative = of_optimum or mixes_scales(findings)
    errors = scores["error"].mask(scores["relative_error"] == 0, 0.0)
    clean = replace(findings, results=results.assign(**{column: errors}))
    in_unit = 100 * scores["relative_error"] if relative else errors
    scaled = replace(findings, results=results.assign(**{column: in_unit}))

    plain = standings(findings).set_index("series")
    ranking = standings(scaled).set_index("series").reindex(plain.index) if relative else plain
    references = baseline_series(findings)
    baselines = [name for name in ranking.index if name in references]
    methods = [name for name in ranking.index if name not in baselines]
    found = verdict(findings)
    named = [found.choice.series, found.contenders[0]] if found.choice else []
    wanted = [*named, *methods[-1:], *(n for n in methods if n in findings.given_series), *methods]
    kept = list(dict.fromkeys(wanted))[:MOST_SERIES]
    rivals = [*found.contenders[:1], *(name for name in baselines if name == found.baseline)]
    rivals[1:1] = [name for name in unconditioned_series(findings)[:1] if name in methods]
    scaled = scaled.of_series([*kept, *baselines])
    size = found.choice.size if found.choice else None
    parts = {} if findings.rolling else scaled.by_problem()  # a backtest has no one decision
    examples = {name: find_example(part, size) for name, part in parts.items()}
    return View(
        findings=clean,
        scaled=scaled,
        unit="%" * relative,
        of_optimum=of_optimum,
        verdict=found,
        ranking=ranking.assign(in_objective=plain["median_error"]),
        methods=methods,
        shown=[name for name in methods if name in kept],
        baselines=baselines,
        differences=_differences(findings, rivals, relative=relative),
        examples={name: example for name, example in examples.items() if example},
    )


def _differences(
    findings: Findings, rivals: list[str], *, relative: bool
) -> dict[str, pd.DataFrame]:
    errors, tables = errors_by_series(findings), {}
    for rival in (name for name in rivals if name in errors):
        rows = {}
        for name in (name for name in errors if name != rival):
            difference = subtract(errors[name], errors[rival])
            each, share = (difference.overall(relative=way) for way in (relative, True))
            ends = np.array([each.mean, each.low, each.high]) * (100 if relative else 1)
            noise = np.isclose([share.mean, share.low, share.high], 0, atol=1e-9)
            rows[name] = np.where(noise, 0, ends) if each.units else [math.nan] * 3
        if rows:
            table = pd.DataFrame(rows, index=["difference", "low", "high"]).T
            tables[rival] = table.rename_axis("series")
    return tables


def error_tolerance(findings: Findings) -> float:
    """The stated tolerance, or 1% of the median absolute reference value, to two digits.

    The default is NaN if there is neither an optimum nor a feasible decision.
    """
    if findings.error_tolerance is not None:
        return findings.error_tolerance
    models = findings.results.groupby([*CASE_COLUMNS, *findings.variant_columns], dropna=False)
    references = models[findings.reference_column].first().dropna().abs()
    return math.nan if references.empty else float(f"{_DEFAULT_SHARE * references.median():.2g}")


def sufficient_sizes(findings: Findings, tolerance: float) -> pd.DataFrame:
    """The smallest size from which on each `series` meets the tolerance, smallest first.

    `median` is that size for the median error and `nine_in_ten` for 9 in 10 solutions; either is
    NaN if not reached. A size that was tried but lacks some cells does not meet the tolerance.
    Ties keep the order of the ranking.
    """
    keys = ["series", "size"]
    sets = findings.sets
    tried = sets.loc[~sets["status"].isin(["skipped", "dropped"]), keys].drop_duplicates()
    table = tried.merge(standings_by(findings, "size"), how="left", on=keys)
    table = table.sort_values("size", ascending=False)
    sizes = pd.DataFrame(index=pd.Index(standings(findings)["series"]))
    for name, column in {"median": "median_error", "nine_in_ten": "ninth_decile"}.items():
        meets = table["complete"].eq(True) & (table[column] <= tolerance)
        onwards = meets.groupby(table["series"]).cummin()
        sizes[name] = table[onwards].groupby("series")["size"].min().astype(float)
    return sizes.sort_values(["median", "nine_in_ten"]).reset_index()


def stability(findings: Findings, column: str) -> pd.DataFrame:
    """The median over cases and variants of the deviation over seeds, as series by size.

    That is the sample standard deviation of `column`, so it is NaN for fewer than two seeds.
    """
    results, worst = _with_worst(findings)
    keys = [results[key] for key in ("series", "size", *CASE_COLUMNS, *findings.variant_columns)]
    values = results[column].astype(float)
    undefined = (values.isna() & worst).groupby(keys, dropna=False).any()
    seeds = results["seed"].groupby(keys, dropna=False).nunique()
    deviations = values.groupby(keys, dropna=False).std().mask(undefined, math.inf)
    return deviations.where(seeds > 1).groupby(level=[0, 1]).median().unstack()


def optimism(findings: Findings) -> pd.DataFrame:
    """The median amount by which `in_sample` beats `out_of_sample`, as series by size."""
    results, worst = _with_worst(findings)
    excess = (results["in_sample"] - results["out_of_sample"]).astype(float)
    better = (excess if findings.sense == "max" else -excess).mask(worst, math.inf)
    return better.groupby([results["series"], results["size"]]).median().unstack()


def _with_worst(findings: Findings) -> tuple[pd.DataFrame, "pd.Series[bool]"]:
    """The results with the failures, and which of those rows are infeasible or failed."""
    results = with_failures(findings)
    return results, replace(findings, results=results).infeasible | results[FAILED]


def find_example(findings: Findings, size: int | None = None) -> Example | None:
    """The example at `size`, or else at the methods' largest; None if nothing was measured.

    Of a series with seeds, it shows the solution with the middle error, or the worse of two.
    """
    error, varied = findings.error_column, list(findings.variant_columns)
    whole = findings.measured["series"].isin(baseline_series(findings))
    selected = findings.measured[~whole]
    if selected.empty:
        return None
    # A user's own set has its own size, at which there may be nothing to compare it with.
    by_methods = selected[~selected["series"].isin(findings.given_series)]
    sizes = (selected if by_methods.empty else by_methods)["size"]
    size = int(size if size and size in set(sizes) else sizes.max())
    place = _widest(selected[selected["size"] == size], [*CASE_COLUMNS, *varied], error)
    rows = rows_where(with_failures(findings).dropna(subset=error), place)
    rows = rows[(rows["size"] == size) | rows["series"].isin(baseline_series(findings))]
    rows = rows.sort_values(error, kind="stable")
    by_series = rows.groupby("series")
    rows = rows[by_series.cumcount() == by_series[error].transform("size") // 2]

    optima = rows_where(findings.optima, place).head(0 if findings.against_best_found else 1)
    # The metrics of an infeasible decision cover only the rows that suit it.
    usable = [row if row[error] < math.inf else {} for row in rows.to_dict("records")]
    solutions = [*optima.to_dict("records"), *usable]
    index = [_OPTIMUM] * len(optima) + list(rows["series"])
    metrics = _table(solutions, index, list(findings.metric_columns))
    parts = _table([findings.decision(row) if row else {} for row in solutions], index)
    widest = (parts.max() - parts.min()).sort_values(ascending=False, kind="stable")
    case = {name: place[name] for name in CASE_COLUMNS}
    where = [f"data set {case['dataset']}"] * findings.has_datasets
    where += [f"fold {case['fold']}"] * findings.has_folds
    telling = [name for name in varied if findings.results[name].nunique(dropna=False) > 1]
    return Example(
        case=case,
        case_name=f"dimension {case['dimension']}" + (f" ({', '.join(where)})" if where else ""),
        size=size,
        variant=", ".join(setting(n, place[n]) for n in telling if not pd.isna(place[n])),
        errors=rows.set_index("series")[error],
        metrics=metrics.rename(columns=lambda name: name.replace("_", " ")),
        parts=parts.loc[:, parts.columns.isin(widest.index[:_MOST_PARTS])],
        part_count=len(parts.columns),
        has_optimum=not optima.empty,
    )


def setting(name: str, value: Any) -> str:
    """Write a parameter with its value."""
    return f"{name} = {number(value, 6) if isinstance(value, float) else value}"


def _widest(results: pd.DataFrame, keys: list[str], error: str) -> dict[str, Any]:
    """The keys at which the series' median errors lie furthest apart.

    A median that is infeasible counts as twice the largest finite error.
    """
    errors = results[error].astype(float)
    capped = errors.clip(upper=2 * errors[np.isfinite(errors)].to_numpy().max(initial=0) or 1)
    places = results.groupby(keys, dropna=False, sort=False).ngroup()
    medians = capped.groupby([places, results["series"]]).median().groupby(level=0)
    first = results.loc[places == (medians.max() - medians.min()).idxmax(), keys].head(1)
    return {name: first[name].iloc[0] for name in keys}


def _table(rows: list[Any], index: list[str], names: list[str] | None = None) -> pd.DataFrame:
    """The columns that have any number, with 0 for what is only rounding."""
    table = pd.DataFrame(rows, index=index, columns=names).astype(float).dropna(axis=1, how="all")
    sizes = table.abs()
    return table.mask(sizes < 1e-9 * sizes[np.isfinite(sizes)].max() + 1e-12, 0.0)


@dataclass(frozen=True)
class GivenSetStanding:
    """A given set among the `count` series at its size. The dicts are rows of the standings."""

    given: dict[Any, Any]
    place: int
    """The rank, from 1. Series that tie share a rank."""
    count: int
    match: dict[Any, Any] | None
    """The best method at the smallest size where one is complete, feasible and at least as good."""


def compare_given(findings: Findings) -> Iterator[GivenSetStanding]:
    """Place each of the user's own sets among the series of its size."""
    table = standings_by(findings, "size")
    table = table[~table["series"].isin(baseline_series(findings))]
    is_given = table["series"].isin(findings.given_series)
    methods = table[~is_given & table["complete"] & (table["median_error"] < math.inf)]
    for given in table[is_given].to_dict("records"):
        rivals = table[table["size"] == given["size"]].to_dict("records")
        standing = [(row["cells"], row["median_error"]) for row in rivals]
        place = standing.index((given["cells"], given["median_error"])) + 1
        matches = methods[methods["median_error"] <= given["median_error"]].to_dict("records")
        yield GivenSetStanding(given, place, len(rivals), next(iter(matches), None))


def list_spans(cases: pd.DataFrame) -> pd.DataFrame:
    """The rows of `cases`, with those that differ only in `dimension` joined into one."""
    ends = ["train_first", "train_last", "test_first", "test_last"]
    keys = ["dataset", "fold", *ends, "train_rows", "test_rows"]
    spans = cases.astype(dict.fromkeys(ends, str)).groupby(keys, sort=False, dropna=False)
    return spans["dimension"].agg(list).reset_index()


@dataclass(frozen=True)
class FailureGroup:
    """Sets that did not end normally, all for the same reason."""

    outcome: str
    reason: str
    count: int
    series: list[str]
    datasets: list[str]
    folds: list[int]
    dimensions: list[int]
    sizes: list[int]


def group_failures(sets: pd.DataFrame) -> list[FailureGroup]:
    """Group the sets that did not end normally by reason, the failed ones first."""
    sets = sets.assign(message=sets["message"].astype("string").fillna(""))
    return [
        FailureGroup(
            outcome,
            str(reason),
            len(group),
            list(group["series"].unique()),
            list(group["dataset"].unique()),
            sorted(group["fold"].unique()),
            sorted(group["dimension"].unique()),
            sorted(group["size"].unique()),
        )
        for status, outcome in _OUTCOMES.items()
        for reason, group in sets[sets["status"] == status].groupby("message")
    ]
