"""The report's smaller tables: the user's own set, the decisions' metrics, and the failures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from runner.plan.columns import GAP_COLUMNS, SCORE_COLUMNS
from runner.report.findings import Findings
from runner.report.ranking import standings_by_size

_OUTCOMES = {"failed": "Failed", "skipped": "Skipped", "time_limit": "Stopped at the time limit"}


@dataclass(frozen=True)
class Comparison:
    """A given set among the `count` series at its size. The dicts are rows of the standings."""

    given: dict[Any, Any]
    place: int
    """Shared with the series that tie with it."""
    count: int
    best: dict[Any, Any]
    match: dict[Any, Any] | None
    """The best method at the smallest size where one is complete, feasible and at least as good."""


def compare_given(findings: Findings) -> Iterator[Comparison]:
    table = standings_by_size(findings)
    is_given = table["series"].isin(findings.given_series)
    methods = table[~is_given & table["complete"] & (table["median_error"] < math.inf)]
    for given in table[is_given].to_dict("records"):
        rivals = table[table["size"] == given["size"]].to_dict("records")
        standing = [(row["cells"], row["median_error"]) for row in rivals]
        place = standing.index((given["cells"], given["median_error"])) + 1
        matches = methods[methods["median_error"] <= given["median_error"]].to_dict("records")
        best = given if place == 1 else rivals[0]
        yield Comparison(given, place, len(rivals), best, next(iter(matches), None))


@dataclass(frozen=True)
class SeriesMetrics:
    series: str
    relative_error: float
    """As a share of the optimum, or of the best value found. Infinite if mostly infeasible."""
    medians: list[float]


@dataclass(frozen=True)
class Metrics:
    """The medians over seeds at one size, dimension and variant."""

    size: int
    dimension: int
    variant: dict[str, Any]
    """Empty if the problem has only one."""
    names: list[str]
    optimum: list[float] | None
    rows: list[SeriesMetrics]


def compare_metrics(findings: Findings) -> Metrics | None:
    """None if the problem reports no metrics."""
    results = findings.results
    if results.empty or SCORE_COLUMNS[-1] not in results:
        return None
    later = results.loc[:, SCORE_COLUMNS[-1] :].columns[1:]
    names = [name for name in later if name not in GAP_COLUMNS]
    if not names:
        return None

    # A user's own set has its own size, at which there may be nothing to compare it with.
    by_methods = results[~results["series"].isin(findings.given_series)]
    candidates = results if by_methods.empty else by_methods
    place = candidates.sort_values(["dimension", "size"], ascending=False).iloc[0]
    variant = {name: place[name] for name in findings.variant_columns}
    problem = {"dimension": place["dimension"], **variant}
    there = _where(results, problem | {"size": place["size"]})
    optima = _where(findings.optima, problem).reindex(columns=names)
    varied = [name for name in variant if results[name].nunique(dropna=False) > 1]
    return Metrics(
        size=int(place["size"]),
        dimension=int(place["dimension"]),
        variant={name: variant[name] for name in varied},
        names=names,
        optimum=None if optima.empty or findings.against_best_found else optima.iloc[0].tolist(),
        rows=_medians(there, names, GAP_COLUMNS[0] if findings.against_best_found else "optimum"),
    )


def _where(table: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    for name, value in values.items():
        if not table.empty:
            table = table[table[name].isin([value])]
    return table


def _medians(results: pd.DataFrame, names: list[str], reference: str) -> list[SeriesMetrics]:
    by_series = results["series"]
    errors = results["discretization_error"].groupby(by_series).median().sort_values(kind="stable")
    # The metrics of an infeasible decision cover only the rows that suit it.
    feasible = results[results["discretization_error"] < math.inf]
    medians = feasible.groupby("series")[names].median().reindex(errors.index)
    scale = abs(float(results.reindex(columns=[reference])[reference].max())) or math.nan
    return [
        SeriesMetrics(str(series), error if math.isinf(error) else error / scale, values)
        for (series, error), values in zip(errors.items(), medians.to_numpy().tolist(), strict=True)
    ]


@dataclass(frozen=True)
class Setback:
    """Sets that ended the same way for the same reason."""

    outcome: str
    reason: str
    count: int
    series: list[str]
    dimensions: list[int]
    sizes: list[int]


def group_setbacks(sets: pd.DataFrame) -> list[Setback]:
    """Group the sets that did not end normally by reason, failures first."""
    sets = sets.assign(message=sets["message"].astype("string").fillna(""))
    return [
        Setback(
            outcome,
            str(reason),
            len(group),
            list(group["series"].unique()),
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
