"""A table as the rows or periods to select from.

Periods are cut by the clock, so that no gap or odd day shifts a later one.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices, Vector
from methods.data.calendar import (
    Seasons,
    duration,
    hours,
    season_months,
    share_of_year,
    step_change,
    step_lengths,
    times_of,
    wall_clock,
)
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

    `weights` are those of the periods, or of the table's rows, of which a period has the mean.
    """
    length, clock = duration(period, "period"), wall_clock(table, utc=utc)
    if change := step_change(clock.sort_values()):
        raise InputError(f"periods need steps of one length, but {change}.")
    step, values = _step(clock, length), numbers_of(table)
    origin = clock.min().floor(step).ceil("D")
    if period == "week":
        origin -= origin.day_of_week * _DAY
    members, notes = _whole_periods(clock, np.isfinite(values), table.columns, origin, length, step)
    months = season_months(seasons) if seasons is not None else {}
    codes = None
    if months:
        codes, inside = _season_codes(clock.month.to_numpy()[members], months)
        if not inside.all():
            notes.append(
                f"{_some(clock[members[~inside, 0]])} left out for lying in no one season."
            )
        members, codes = members[inside], codes[inside]

    whole, starts = values.take(members, axis=0), clock[members[:, 0]]
    rows = Rows(
        whole,
        _period_weights(weights, table.index, members, starts, utc),
        tuple(map(str, table.columns)),
        starts,
        whole.mean(axis=0).mean(axis=0),
        hours(step),
        codes,
        starts,
    )
    return History(_weighted_by_season(rows, months), months, utc, notes)


def _period_weights(
    weights: Any, index: Any, members: Indices, starts: pd.DatetimeIndex, utc: bool
) -> Vector:
    """Give the periods' weights from one for each row of `index`, or one for each period."""
    if not hasattr(weights, "__len__"):
        return normalised(weights, starts)
    if len(weights) == len(index):
        return normalised(normalised(weights, index)[members].sum(1), starts)
    own = weights.index if isinstance(weights, pd.Series) else None
    times = times_of(own, utc=utc and getattr(own, "tz", None) is not None)
    if times is not None and times.is_unique and starts.isin(times).all():
        found = times.get_indexer(starts)
        # Other times may only be the starts of periods that were left out, not further steps.
        further: Any = times_of(index[members[:, 1:].ravel()], utc=utc)
        if not times.isin(further).any():
            return normalised(weights.to_numpy()[found], starts)
    if len(weights) != len(starts):
        raise InputError(
            f"weights must be one number for each of {len(index):,} rows, or for each of "
            f"{len(starts):,} whole periods, not {len(weights):,}."
        )
    return normalised(weights, starts)


def costly_columns(known: Any, names: Sequence[Any], units: str) -> str:
    """Name the columns that cost most of the rows or periods, and how to do without; else "".

    `known` is (rows or periods, columns), and true where no value is missing.
    """
    lacking = ~known[known.any(axis=1)]
    counts = lacking.sum(axis=1)
    costs_alone = lacking[counts == 1].sum(axis=0)
    costly = (2 * lacking.sum(axis=0) > len(lacking)) | (costs_alone > (counts == 0).sum())
    whole, without = (known[:, each].all(axis=1).sum() for each in (slice(None), ~costly))
    if costly.all() or without <= whole:
        return ""
    listed = [str(name) for name, is_costly in zip(names, costly, strict=True) if is_costly]
    # In a list of names, a wildcard must stand for a name's own comma.
    pattern = ",".join(name.replace(",", "?") for name in listed) if listed[1:] else listed[0]
    literal = json.dumps(pattern, ensure_ascii=False).replace("`", r"\u0060")
    quoted = ", ".join(f'"{name}"' for name in listed[:_LISTED]) + ", …" * (len(listed) > _LISTED)
    return (
        f"gaps in {quoted} leave {whole:,} of {len(known):,} {units}; reading with "
        f"`skip_columns={literal}` leaves {without:,}"
    )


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
    known: Any,
    columns: Sequence[Any],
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
    members = members[even]
    complete = known[members].all(axis=1)
    members = members[complete.all(axis=1)]
    costly = costly_columns(complete, columns, "periods")
    if not len(members):
        cause = f": {costly}" if costly else ""
        raise InputError(
            f"the data hold no whole period of {hours(length):g} h without a gap{cause}."
        )

    notes = []
    if len(clock) > members.size:
        lasting = np.minimum(step_lengths(seconds[order]), step.total_seconds())
        left_out = lasting[~np.isin(order, members)].sum() / 3600
        broken = np.setdiff1d(present, numbers[members[:, 0]])
        which = _some(origin + broken * length.to_timedelta64())
        notes.append(
            f"{left_out:,.10g} hours were left out: {which} with missing steps or a clock change."
        )
    if costly:
        notes.append(f"The {costly}.")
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
