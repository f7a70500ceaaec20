"""What the decisions look like, by the problem's own metrics."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from runner.planning.variants import GAP_COLUMNS, SCORE_COLUMNS
from runner.report.findings import Findings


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
