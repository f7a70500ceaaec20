"""`select_periods()`: cut, select, and say which scenario stands for each period."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.distances.costs import Costs
from methods.distances.wasserstein import plan_for
from methods.entry import select
from methods.errors import SelectionWarning
from methods.matching import points_to_match
from methods.method import Options
from methods.periods.cutting import Periods, cut_periods
from methods.periods.seasons import Seasons
from methods.periods.selection import PeriodSelection, as_assignment
from methods.registry import DEFAULT_METHOD
from methods.rows import Rows
from methods.selection import Selection


def select_periods(
    data: pd.DataFrame,
    size: int | None = None,
    method: str = DEFAULT_METHOD,
    *,
    period: str = "day",
    seasons: Seasons | None = None,
    utc: bool = False,
    weights: Any = None,
    **options: Any,
) -> PeriodSelection:
    """Choose `size` whole days, weeks or other periods of a time series.

    Args:
        data: Numbers indexed by time, in even steps. Broken periods are left out, with a warning.
        size: How many periods to choose; with seasons, in each.
        method: As for `select`.
        period: "day", "week" (from Monday), or a length such as "48h".
        seasons: "meteorological", "quarters", or months by name.
        utc: Cut in UTC, which keeps the days on which the clocks change.
        weights: One for each row of `data`; a period has their mean.
        **options: Those of `select`, among them `aggregate` and `include`.
    """
    periods = cut_periods(data, period, seasons=seasons, utc=utc, weights=weights)
    return select_among(periods, size, method, options)


def select_among(
    periods: Periods, size: int | None, method: str, options: dict[str, Any]
) -> PeriodSelection:
    for note in periods.notes:
        warnings.warn(note, SelectionWarning, stacklevel=3)
    rows = periods.rows
    chosen = select(rows, size, method, **options)
    matching = Options(
        **{k: v for k, v in options.items() if k in Options.model_fields and v is not None}
    )
    starts, probabilities, names = pd.DatetimeIndex(rows.labels), chosen.probabilities, None
    if rows.seasons is not None:
        codes = rows.seasons[chosen.indices]
        probabilities = probabilities / np.bincount(codes, probabilities)[codes]
        names = [list(periods.seasons)[code] for code in codes]
    return PeriodSelection(
        **vars(replace(chosen, probabilities=probabilities)),
        steps=rows.values.shape[1],
        step_hours=rows.step_hours,
        utc=periods.utc,
        seasons=names,
        season_months=periods.seasons,
        assignment=as_assignment(starts, starts[_assign(rows, chosen, matching)]),
        notes=periods.notes,
    )


def _assign(rows: Rows, chosen: Selection, matching: Options) -> Indices:
    """Where most of each period's weight goes, so that counts agree with the probabilities."""
    points, _ = points_to_match(rows, matching, scale_free=True)
    costs, standing = Costs(points, 1).of(chosen.indices), np.empty(len(rows), dtype=np.int64)
    for members in rows.by_season():
        own = np.flatnonzero(np.isin(chosen.indices, members))
        local, scenarios = costs[np.ix_(own, members)], chosen.indices[own]
        at = np.searchsorted(members, scenarios)
        plan = plan_for(local, rows.weights[members], at, chosen.probabilities[own])
        cells, order = local.argmin(axis=0), np.argsort(plan.amounts, kind="stable")
        cells[plan.rows[order]] = plan.cells[order]
        standing[members] = scenarios[cells]
    standing[chosen.indices] = chosen.indices
    return standing
