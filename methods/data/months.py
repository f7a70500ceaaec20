"""Calendar months and years as periods, which differ in length."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector
from methods.data.calendar import step_times
from methods.rows import Rows

MONTH_HOURS = 365.25 * 24 / 12


@dataclass(frozen=True)
class Calendar:
    """Which steps a calendar month or year has.

    Attributes:
        period: "month" or "year".
        leap_days: Whether 29 February belongs to it.
        monthly: Whether a step is a whole month. If not, steps divide a day.
    """

    period: Literal["month", "year"]
    leap_days: bool = True
    monthly: bool = False

    @property
    def months(self) -> int:
        return 12 if self.period == "year" else 1

    def steps(self, start: Any, step_hours: float) -> tuple[Any, Vector]:
        """Give the time and the hours of each step of the period that begins at `start`."""
        start = np.datetime64(start, "s")
        first = start.astype("M8[M]")
        days = np.arange(first, first + np.timedelta64(self.months, "M"), dtype="M8[D]")
        days = days if self.leap_days else days[~is_leap_day(days)]
        if self.monthly:
            months, counts = np.unique(days.astype("M8[M]"), return_counts=True)
            return months.astype("M8[s]"), (24 * counts).astype(np.float64)
        within = np.arange(0, 86400, round(3600 * step_hours)).astype("m8[s]")
        times = np.add.outer(days, within + (start - first)).ravel()
        return times, np.full(len(times), step_hours)

    def numbers(self, clock: pd.DatetimeIndex, first_month: int) -> tuple[Any, Indices]:
        """Give the start of each period that `clock` touches, and the number of each time's."""
        months = clock.to_numpy().astype("M8[M]").view(np.int64)
        firsts = months - (months - first_month + 1) % self.months
        starts, numbers = np.unique(firsts, return_inverse=True)
        return starts.astype("M8[M]").astype("M8[s]"), numbers

    def lengthened(
        self, rows: Indices, values: Matrix, times: Any, steps: int
    ) -> tuple[Indices, Matrix]:
        """Give a period's `rows` and `values` at a length of `steps`, for matching.

        What is added has the row -1, and the values of the period's mean day, which keeps every
        mean, maximum and minimum. A year gets it as 29 February, so that like dates are compared.
        """
        if len(rows) == steps:
            return rows, values
        a_day = int((times < times[0] + np.timedelta64(1, "D")).sum())
        mean_day = values.reshape(-1, a_day, values.shape[1]).mean(axis=0)
        at = len(rows)
        if self.period == "year":
            at = int(np.flatnonzero(pd.DatetimeIndex(times).month == 2)[-1]) + 1
        places = np.full(steps - len(rows), at)
        added = np.tile(mean_day, (len(places) // a_day, 1))
        return np.insert(rows, places, -1), np.insert(values, places, added, axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class CalendarRows(Rows):
    """Rows that are calendar months or years, with the calendar that dates their steps."""

    calendar: Calendar


def is_leap_day(times: Any) -> Any:
    dates = pd.DatetimeIndex(times)
    return (dates.month == 2) & (dates.day == 29)


def is_monthly(clock: pd.DatetimeIndex) -> bool:
    """Whether the times are one a month, whichever day of it they name, apart from gaps."""
    times = np.unique(clock.to_numpy())
    gaps = np.diff(times.astype("M8[M]").view(np.int64))
    return bool(len(gaps) and gaps.min() == np.median(gaps) == 1)


def month_starts(clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(clock.to_numpy().astype("M8[M]").astype("M8[s]"))


def period_steps(
    starts: Any, steps: int, step_hours: float, calendar: Calendar | None
) -> tuple[Indices, pd.DatetimeIndex, Vector]:
    """Give, for every step of the periods at `starts`, its period's number, its time and hours."""
    if calendar is None:
        count = len(starts)
        times = step_times(starts, steps, step_hours)
        return np.arange(count).repeat(steps), times, np.full(count * steps, step_hours)
    each, hours = zip(*(calendar.steps(start, step_hours) for start in starts), strict=True)
    numbers = np.arange(len(each)).repeat(list(map(len, each)))
    return numbers, pd.DatetimeIndex(np.concatenate(each)), np.concatenate(hours)
