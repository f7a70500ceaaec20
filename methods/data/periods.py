"""Cut a table into periods by the clock, so that no gap or odd day shifts a later period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.data.calendar import Seasons, duration, hours, season_months, share_of_year, wall_clock
from methods.errors import InputError
from methods.rows import Rows, numbers_of

_DAY = pd.Timedelta(days=1)
_LISTED = 3


@dataclass(frozen=True, eq=False)
class Periods:
    rows: Rows
    """Of shape (periods, steps, columns), labelled by the time of their first step."""
    seasons: dict[str, tuple[int, ...]]
    """The months of each season, in the order of the numbers in `rows.seasons`."""
    utc: bool
    notes: list[str]
    """What was left out."""


def cut_periods(
    table: Any,
    period: str,
    *,
    seasons: Seasons | None = None,
    utc: bool = False,
    weights: Any = None,
) -> Periods:
    """A `week` starts on Monday; other periods count from the first midnight.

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

    given = None if weights is None else Rows.of(np.zeros((len(clock), 1)), weights).weights
    shares = Rows.of(np.zeros((len(members), 1)), given if given is None else given[members].sum(1))
    whole = values.take(members, axis=0)
    rows = Rows(
        whole,
        shares.weights,
        tuple(map(str, table.columns)),
        clock[members[:, 0]],
        whole.mean(axis=0).mean(axis=0),
        hours(step),
        codes,
    )
    return Periods(_weighted_by_season(rows, months) if months else rows, months, utc, notes)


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
    """(periods, steps): the rows of the periods that have each step once, and notes on the rest."""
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
    """Going by months, a winter that begins in December runs on into the new year."""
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
    """A season weighs what it does in a year, however much of it the data happen to cover."""
    assert rows.seasons is not None
    shares = np.array([share_of_year(months) for months in seasons.values()])
    present = np.bincount(rows.seasons, rows.weights)
    if not present.all():
        raise InputError("a season has only rows of weight 0.")
    return replace(rows, weights=rows.weights * (shares / shares.sum() / present)[rows.seasons])


def _some(starts: Any) -> str:
    listed = ", ".join(
        str(pd.Timestamp(start)).removesuffix(" 00:00:00") for start in starts[:_LISTED]
    )
    more = ", …" if len(starts) > _LISTED else ""
    return f"{len(starts):,} period{'s' * (len(starts) > 1)} ({listed}{more})"
