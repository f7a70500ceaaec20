"""A table as the rows or periods to select from.

Periods are cut by the clock, so that no gap or odd day shifts a later one.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.data.calendar import Seasons, duration, hours, season_months, share_of_year, wall_clock
from methods.errors import InputError
from methods.rows import Rows, normalised, numbers_of

_DAY = pd.Timedelta(days=1)
_LISTED = 3


@dataclass(frozen=True, eq=False)
class History:
    """All rows or whole periods of a table, and how they were cut."""

    rows: Rows
    seasons: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The months of each season, in the order of the numbers in `rows.seasons`."""
    utc: bool = False
    notes: list[str] = field(default_factory=list)
    """What was left out."""

    @classmethod
    def of(
        cls,
        table: Any,
        period: str | None,
        *,
        seasons: Seasons | None = None,
        utc: bool = False,
        weights: Any = None,
    ) -> "History":
        """Cut `table` into periods, or take its rows as they are if `period` is None."""
        if period is not None:
            return _cut_periods(table, period, seasons, utc, weights)
        if seasons or utc:
            raise InputError("`seasons` and `utc` need a `period`.")
        return cls(Rows.of(table, weights))

    def span(self, part: slice) -> Rows:
        """Give some consecutive rows, weighted and averaged as if there were no others."""
        rows = self.rows
        values, weights = rows.values[part], rows.weights[part]
        if not weights.any():
            raise InputError("all rows have weight 0.")
        span = replace(
            rows,
            values=values,
            weights=weights / weights.sum(),
            labels=rows.labels[part],
            means=values.reshape(-1, len(rows.columns)).mean(axis=0),
            seasons=None if rows.seasons is None else rows.seasons[part],
            times=None if rows.times is None else rows.times[part],
        )
        return _weighted_by_season(span, self.seasons)


def _cut_periods(
    table: Any, period: str, seasons: Seasons | None, utc: bool, weights: Any
) -> History:
    """Cut weeks from a Monday, and other periods from the first midnight.

    `weights` are those of the table's rows. A period has their mean.
    """
    length, clock = duration(period, "period"), wall_clock(table, utc=utc)
    step, values = _step(clock, length), numbers_of(table)
    origin = clock.min().floor(step).ceil("D")
    if period == "week":
        origin -= origin.day_of_week * _DAY
    usable = np.isfinite(values).all(axis=1)
    members, notes = _whole_periods(clock, usable, origin, length, step)
    months = season_months(seasons) if seasons is not None else {}
    codes = None
    if months:
        codes, inside = _season_codes(clock.month.to_numpy()[members], months)
        if not inside.all():
            notes.append(
                f"{_some(clock[members[~inside, 0]])} left out for lying in no one season."
            )
        members, codes = members[inside], codes[inside]

    given = None if weights is None else normalised(weights, range(len(clock)))[members].sum(1)
    whole, starts = values.take(members, axis=0), clock[members[:, 0]]
    rows = Rows(
        whole,
        normalised(given, starts),
        tuple(map(str, table.columns)),
        starts,
        whole.mean(axis=0).mean(axis=0),
        hours(step),
        codes,
        starts,
    )
    return History(_weighted_by_season(rows, months), months, utc, notes)


def _step(clock: pd.DatetimeIndex, length: pd.Timedelta) -> pd.Timedelta:
    gaps = np.diff(np.sort(clock.to_numpy().view(np.int64)))
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    if not len(lengths):
        raise InputError("the data have only one time, which makes no period.")
    step = pd.Timedelta(seconds=int(lengths[counts.argmax()]))
    if length % step:
        raise InputError(
            f"a period of {hours(length):g} h is no whole number of "
            f"the data's steps of {hours(step):g} h."
        )
    return step


def _whole_periods(
    clock: pd.DatetimeIndex,
    usable: Any,
    origin: pd.Timestamp,
    length: pd.Timedelta,
    step: pd.Timedelta,
) -> tuple[Indices, list[str]]:
    """Give the rows of the whole periods, as (periods, steps), and notes on the rest."""
    steps, seconds = length // step, (clock.to_numpy() - np.datetime64(origin, "s")).view(np.int64)
    order = np.argsort(seconds, kind="stable")
    numbers = seconds // int(length.total_seconds())
    present, starts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
    members = order[starts[counts == steps, None] + np.arange(steps)]
    even = (np.diff(seconds[members], axis=1) == step.total_seconds()).all(axis=1)
    members = members[even & usable[members].all(axis=1)]
    if not len(members):
        raise InputError(f"the data hold no whole period of {hours(length):g} h without a gap.")

    notes = []
    if left_out := len(clock) - members.size:
        broken = np.setdiff1d(present, numbers[members[:, 0]])
        which = _some(origin + broken * length.to_timedelta64())
        notes.append(
            f"{left_out * hours(step):,.10g} hours were left out: {which} with missing steps or a "
            "clock change."
        )
    if len(absent := np.setdiff1d(np.arange(present[0], present[-1]), present)):
        notes.append(f"{_some(origin + absent * length.to_timedelta64())} absent from the data.")
    return members, notes


def _season_codes(months: Indices, seasons: dict[str, tuple[int, ...]]) -> tuple[Indices, Any]:
    """Give each period's season, and whether all its steps lie in that one season."""
    by_month = np.full(13, -1)
    for code, each in enumerate(seasons.values()):
        by_month[list(each)] = code
    codes = by_month[months]
    inside = (codes == codes[:, :1]).all(axis=1) & (codes[:, 0] >= 0)
    for code, name in enumerate(seasons):
        if code not in codes[inside, 0]:
            raise InputError(f'the data hold no whole period in the season "{name}".')
    return codes[:, 0], inside


def _weighted_by_season(rows: Rows, seasons: dict[str, tuple[int, ...]]) -> Rows:
    """Give each season its share of a year, however much of it the rows happen to cover."""
    if rows.seasons is None:
        return rows
    shares = np.array([share_of_year(months) for months in seasons.values()])
    present = np.bincount(rows.seasons, rows.weights, len(seasons))
    if not present.all():
        absent = list(seasons)[int(present.argmin())]
        raise InputError(f'no whole period of any weight lies in the season "{absent}".')
    return replace(rows, weights=rows.weights * (shares / shares.sum() / present)[rows.seasons])


def _some(starts: Any) -> str:
    listed = ", ".join(
        str(pd.Timestamp(start)).removesuffix(" 00:00:00") for start in starts[:_LISTED]
    )
    more = ", …" if len(starts) > _LISTED else ""
    return f"{len(starts):,} period{'s' * (len(starts) > 1)} ({listed}{more})"
