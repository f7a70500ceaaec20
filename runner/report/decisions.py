"""The case and variant where the methods differ most, with a real decision of each method."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evaluation.figures.text import number
from runner.plan.grid import CASE_COLUMNS
from runner.report.findings import Findings, rows_where
from runner.report.ranking import baseline_series, with_failures

_OPTIMUM = "The optimum"
_MOST_PARTS = 6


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


def find_example(findings: Findings, size: int | None = None) -> Example | None:
    """Give the example at `size`, or else at the methods' largest; None if nothing was measured.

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
    """Give the keys at which the series' median errors lie furthest apart.

    A median that is infeasible counts as twice the largest finite error.
    """
    errors = results[error].astype(float)
    capped = errors.clip(upper=2 * errors[np.isfinite(errors)].to_numpy().max(initial=0) or 1)
    places = results.groupby(keys, dropna=False, sort=False).ngroup()
    medians = capped.groupby([places, results["series"]]).median().groupby(level=0)
    first = results.loc[places == (medians.max() - medians.min()).idxmax(), keys].head(1)
    return {name: first[name].iloc[0] for name in keys}


def _table(rows: list[Any], index: list[str], names: list[str] | None = None) -> pd.DataFrame:
    """Give the columns that have any number, with 0 for what is only rounding."""
    table = pd.DataFrame(rows, index=index, columns=names).astype(float).dropna(axis=1, how="all")
    sizes = table.abs()
    return table.mask(sizes < 1e-9 * sizes[np.isfinite(sizes)].max() + 1e-12, 0.0)
