"""Which rows or periods follow one another, and where each lies in the day and the year."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector
from methods.data.months import CalendarRows
from methods.errors import InputError
from methods.rows import Rows

_DAY, _YEAR = 86400, 365.2425 * 86400
_REGULAR = 0.9  # of the intervals must be the same for the others to count as gaps
_HOLE = 7  # times the usual interval of irregular rows, such as trading days, is a gap
_MOST_PHASES = 288


@dataclass(frozen=True)
class Clock:
    """The length of a row or period, in `months` or in `seconds`. Irregular rows have neither.

    Times are arrays of `datetime64[s]` on the data's own clock, or None if the rows have none.
    """

    months: int = 0
    seconds: int = 0
    usual: int = 0
    """The median interval of irregular rows, in seconds."""

    @classmethod
    def of(cls, rows: Rows) -> "Clock":
        if isinstance(rows, CalendarRows):
            if not rows.calendar.monthly:
                raise InputError(
                    f'analogs need periods of one length. Cut by a length, as in `period="30d"`, '
                    f"or average the data by {rows.calendar.period} first."
                )
            return cls(months=rows.calendar.months)
        if rows.has_periods:
            return cls(seconds=round(3600 * rows.step_hours * rows.values.shape[1]))
        times = seconds_of(rows.times)
        if times is None or not (gaps := np.diff(np.unique(times)).astype(np.int64)).size:
            return cls()
        step = int(np.median(gaps))
        if step < 28 * _DAY and (gaps == step).mean() >= _REGULAR:
            return cls(seconds=step)
        months = np.diff(times.astype("M8[M]")).astype(np.int64)
        if step >= 28 * _DAY and months.all():
            return cls(months=int(np.gcd.reduce(months)))
        return cls(seconds=step) if (gaps == step).all() else cls(usual=step)

    @property
    def regular(self) -> bool:
        return bool(self.months or self.seconds)

    @property
    def cycle(self) -> int:
        """How many rows or periods make a year of months, or else a day; 1 if neither does."""
        whole, part = (12, self.months) if self.months else (_DAY, self.seconds or _DAY)
        return whole // part if whole % part == 0 and whole // part <= _MOST_PHASES else 1

    def slots(self, times: Any, count: int) -> Indices:
        """Number `count` ascending rows, so that one is 1 above another if it is the very next."""
        if times is None:
            return np.arange(count)
        if self.months:
            return (times.astype("M8[M]") - times[0].astype("M8[M]")).astype(int) // self.months
        if self.seconds:
            return np.rint((times - times[0]).astype(int) / self.seconds).astype(np.int64)
        gaps = np.diff(times, prepend=times[0]).astype(int)
        return np.cumsum(np.where(gaps > _HOLE * self.usual, gaps // max(self.usual, 1), 1))

    def after(self, times: Any, count: Any = 1) -> Any:
        """Give the times `count` rows or periods later. For irregular rows they are a guess."""
        if times is None:
            return None
        if not self.months:
            return times + count * np.timedelta64(self.seconds or self.usual, "s")
        months = times.astype("M8[M]")
        later = months + count * np.timedelta64(self.months, "M")
        day = np.timedelta64(1, "D")
        last = (later + np.timedelta64(1, "M")).astype("M8[s]") - day
        is_last = (times + day).astype("M8[M]") > months
        return np.where(is_last, last, np.minimum(later + (times - months), last))

    def phases(self, times: Any, count: int) -> Indices:
        """Give the place of each time within the `cycle`."""
        if self.cycle == 1:
            return np.zeros(count, dtype=np.int64)
        unit, length = ("M8[M]", self.months) if self.months else ("M8[s]", self.seconds)
        return times.astype(unit).astype(np.int64) // length % self.cycle

    def calendar(self, times: Any, *, yearly: bool) -> Matrix:
        """Give numbers that tell the time of day, the weekday and, if `yearly`, the season."""
        seconds, length = times.astype(np.int64), self.seconds or self.usual or _YEAR
        turns = [year_shares(times)] * yearly + [seconds / _DAY] * (length < _DAY)
        parts = [wave(2 * np.pi * turn) for turn in turns for wave in (np.sin, np.cos)]
        parts += [seconds // _DAY % 7 == day for day in range(7) if length < 7 * _DAY]
        return np.array(parts, dtype=float).reshape(len(parts), len(times)).T


def year_shares(times: Any) -> Vector:
    """Give how far each time is into its year, from 0 to 1."""
    return times.astype(np.int64) / _YEAR % 1


def seconds_of(times: pd.DatetimeIndex | None) -> Any:
    """Give times in the form that a `Clock` takes."""
    return None if times is None else times.to_numpy().astype("M8[s]")
