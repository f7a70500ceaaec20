"""The report's smaller tables: the user's own set, the decisions' metrics, spans and failures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from runner.report.findings import Findings, rows_where
from runner.report.ranking import standings_by, with_failures

_OUTCOMES = {"failed": "Failed", "skipped": "Skipped", "time_limit": "Stopped at the time limit"}


@dataclass(frozen=True)
class GivenSetStanding:
    """A given set among the `count` series at its size. The dicts are rows of the standings."""

    given: dict[Any, Any]
    place: int
    """Its rank, from 1. Series that tie share a rank."""
    count: int
    best: dict[Any, Any]
    match: dict[Any, Any] | None
    """The best method at the smallest size where one is complete, feasible and at least as good."""


def compare_given(findings: Findings) -> Iterator[GivenSetStanding]:
    """Place each of the user's own sets among the series of its size."""
    table = standings_by(findings, "size")
    is_given = table["series"].isin(findings.given_series)
    methods = table[~is_given & table["complete"] & (table["median_error"] < math.inf)]
    for given in table[is_given].to_dict("records"):
        rivals = table[table["size"] == given["size"]].to_dict("records")
        standing = [(row["cells"], row["median_error"]) for row in rivals]
        place = standing.index((given["cells"], given["median_error"])) + 1
        matches = methods[methods["median_error"] <= given["median_error"]].to_dict("records")
        best = given if place == 1 else rivals[0]
        yield GivenSetStanding(given, place, len(rivals), best, next(iter(matches), None))


@dataclass(frozen=True)
class SeriesMetrics:
    """One series' row in the table of metrics."""

    series: str
    relative_error: float
    """The median error as a share of the reference value; infinite if mostly infeasible."""
    medians: list[float]


@dataclass(frozen=True)
class Metrics:
    """The table of the problem's metrics: medians over seeds at one case, size and variant."""

    size: int
    case: str
    variant: dict[str, Any]
    """The parameters that tell this variant from the others, if there are others."""
    names: list[str]
    optimum: list[float] | None
    rows: list[SeriesMetrics]


def compare_metrics(findings: Findings) -> Metrics | None:
    """Tabulate the example case's metrics at its largest size; None if the problem has none."""
    # A metric that only infeasible decisions have, such as a breach's value, would be all dashes.
    feasible = findings.results[findings.results["out_of_sample"].notna()]
    shown = {*feasible.dropna(axis=1, how="all"), *findings.optima.dropna(axis=1, how="all")}
    names = [name for name in findings.metric_columns if name in shown]
    if not names:
        return None
    case_name, case = findings.example_case()
    results = case.measured
    # A user's own set has its own size, at which there may be nothing to compare it with.
    by_methods = results[~results["series"].isin(findings.given_series)]
    candidates = results if by_methods.empty else by_methods
    place = candidates.iloc[candidates["size"].argmax()]
    variant = {name: place[name] for name in findings.variant_columns}
    optima = rows_where(case.optima, variant).reindex(columns=names)
    varied = [name for name in variant if findings.results[name].nunique(dropna=False) > 1]
    judged = with_failures(case).dropna(subset=findings.error_column)
    return Metrics(
        size=int(place["size"]),
        case=case_name,
        variant={name: variant[name] for name in varied},
        names=names,
        optimum=None if optima.empty or findings.against_best_found else optima.iloc[0].tolist(),
        rows=_medians(findings, names, rows_where(judged, variant | {"size": place["size"]})),
    )


def _medians(findings: Findings, names: list[str], results: pd.DataFrame) -> list[SeriesMetrics]:
    errors = results.groupby("series")[findings.error_column].median().sort_values(kind="stable")
    # The metrics of an infeasible decision cover only the rows that suit it.
    feasible = results[results[findings.error_column] < math.inf]
    medians = feasible.groupby("series")[names].median()
    rows = medians.reindex(errors.index).to_numpy().tolist()
    scale = abs(float(results[findings.reference_column].max())) or math.nan
    return [
        SeriesMetrics(str(series), error if math.isinf(error) else error / scale, values)
        for (series, error), values in zip(errors.items(), rows, strict=True)
    ]


def list_spans(cases: pd.DataFrame) -> pd.DataFrame:
    """Give the rows of `cases`, with those that differ only in `dimension` joined into one."""
    ends = ["train_first", "train_last", "test_first", "test_last"]
    keys = ["dataset", "fold", *ends, "train_rows", "test_rows"]
    spans = cases.astype(dict.fromkeys(ends, str)).groupby(keys, sort=False, dropna=False)
    return spans["dimension"].agg(list).reset_index()


@dataclass(frozen=True)
class FailureGroup:
    """Sets that failed, were skipped or reached the time limit, all for the same reason."""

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


def count_infeasible(findings: Findings) -> pd.DataFrame:
    """Give per `series` how many of its `decisions` are `infeasible`; no rows if none at all is.

    `mean_share` and `worst_share` are shares of the rows, over the infeasible decisions.
    """
    if not findings.infeasible.any():
        return pd.DataFrame()
    results = findings.results
    shares = results["infeasible_share"].astype(float).where(findings.infeasible)
    table = shares.groupby(results["series"]).agg(["size", "count", "mean", "max"])
    table = table.set_axis(["decisions", "infeasible", "mean_share", "worst_share"], axis="columns")
    return table.sort_values("infeasible", ascending=False, kind="stable").reset_index()
