"""The history as analogs see it: which rows follow one another, and what was known before each."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector
from methods.conditional.options import AnalogOptions
from methods.data.history import CalendarRows
from methods.data.rows import Rows
from methods.errors import InputError

MEMORY = 28
"""How many of the latest rows or periods are remembered."""

LAGS = 3
"""How many of the latest rows or periods count one by one. The others count only in means."""

FEWEST_PAIRS = 30

_DAY, _YEAR = 86400, 365.2425 * 86400
_REGULAR = 0.9  # of the intervals must be the same for the others to count as gaps
_HOLE = 7  # times the usual interval of irregular rows, such as trading days, is a gap
_MOST_PHASES = 288
_BLOCKS, _MOST_DETAIL = 4, 200  # a period wider than this is described by the means of its blocks
_CHUNK = 4096


@dataclass(frozen=True)
class Clock:
    """The length of a row or period, in `months` or in `seconds`. Irregular rows have neither.

    Times are arrays of `datetime64[s]` in wall time, or None if the rows have none.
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
        """Numbers for `count` ascending rows, which rise by 1 where a row is the very next."""
        if times is None:
            return np.arange(count)
        if self.months:
            return (times.astype("M8[M]") - times[0].astype("M8[M]")).astype(int) // self.months
        if self.seconds:
            return np.rint((times - times[0]).astype(int) / self.seconds).astype(np.int64)
        gaps = np.diff(times, prepend=times[0]).astype(int)
        return np.cumsum(np.where(gaps > _HOLE * self.usual, gaps // max(self.usual, 1), 1))

    def after(self, times: Any, count: Any = 1) -> Any:
        """The times `count` rows or periods later. For irregular rows they are a guess."""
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
        """The place of each time within the `cycle`."""
        if self.cycle == 1:
            return np.zeros(count, dtype=np.int64)
        unit, length = ("M8[M]", self.months) if self.months else ("M8[s]", self.seconds)
        return times.astype(unit).astype(np.int64) // length % self.cycle

    def calendar(self, times: Any, *, yearly: bool) -> Matrix:
        """Numbers that tell the time of day, the weekday and, if `yearly`, the season."""
        seconds, length = times.astype(np.int64), self.seconds or self.usual or _YEAR
        turns = [year_shares(times)] * yearly + [seconds / _DAY] * (length < _DAY)
        parts = [wave(2 * np.pi * turn) for turn in turns for wave in (np.sin, np.cos)]
        parts += [seconds // _DAY % 7 == day for day in range(7) if length < 7 * _DAY]
        return np.array(parts, dtype=float).reshape(len(parts), len(times)).T


def year_shares(times: Any) -> Vector:
    """How far each time is into its year, from 0 to 1."""
    return times.astype(np.int64) / _YEAR % 1


def seconds_of(times: pd.DatetimeIndex | None) -> Any:
    """Times in the form that a `Clock` takes."""
    return None if times is None else times.to_numpy().astype("M8[s]")


@dataclass(frozen=True, eq=False)
class Present:
    """What is known just after a row or period, for one or more such moments on the first axis."""

    last: Matrix
    """(moments, steps, columns): that row or period."""
    means: Matrix
    """(moments, MEMORY, columns): its mean and those before it, latest first; NaN in a gap."""
    times: Any
    """When each moment's row or period began, or None if the rows have no times."""
    ahead: Matrix | None = None
    """Like `last`, for the next row or period, of which only the forecast columns may be read."""
    label: Hashable = None

    def __len__(self) -> int:
        return len(self.last)

    @classmethod
    def within(cls, values: Matrix, times: Any, slots: Indices, at: Indices) -> "Present":
        """The moments after the rows `at`, of ascending `values` (rows, steps, columns)."""
        first = max(int(at.min()) - MEMORY, 0)
        means, numbers = values[first : at.max() + 1].mean(axis=1), slots[first : at.max() + 1]
        wanted = slots[at, None] - np.arange(MEMORY)
        found = np.minimum(np.searchsorted(numbers, wanted), at[:, None] - first)
        found[:, 0] = at - first
        known = np.where((numbers[found] == wanted)[..., None], means[found], np.nan)
        return cls(values[at], known, None if times is None else times[at])

    def then(self, parents: Indices, values: Matrix, clock: Clock) -> "Present":
        """The moments after `values` have followed the moments `parents`."""
        means = np.concatenate([values.mean(axis=1)[:, None], self.means[parents, :-1]], axis=1)
        times = None if self.times is None else clock.after(self.times[parents])
        return Present(values, means, times)


class Past:
    """The rows or periods that analogs are drawn from. A *start* is one that follows another."""

    def __init__(self, rows: Rows, options: AnalogOptions, whole: Any = None) -> None:
        """`whole` marks the rows of a table that `rows` have. The others still show its clock."""
        self.rows, self.options = rows, options
        self.values, self.times = rows.by_step, seconds_of(rows.times)
        every = rows if whole is None else Rows.of(whole.to_frame())
        self.clock = Clock.of(every)
        slots = self.clock.slots(seconds_of(every.times), len(every))
        self.slots = slots if whole is None else slots[whole.to_numpy()]
        self.outcomes = options.outcome_columns(rows.columns)
        self.ahead, self.pairs = options.forecast_columns(rows.columns), options.pairs(rows.columns)
        self.observed = [n for n in range(len(rows.columns)) if n not in self.ahead]
        self.columns = tuple(rows.columns[n] for n in self.outcomes)
        self.labels = list(rows.labels)
        self.unit = "period" if rows.has_periods else "row"
        self.dated = options.calendar and self.times is not None
        self.yearly = self.dated and bool(np.ptp(self.times) >= np.timedelta64(700, "D"))
        """Whether each season has come twice. If not, the season would only tell a row's age."""
        self.cycle = self.clock.cycle if self.dated else 1
        self.starts(1)
        deviations = self.values.std(axis=(0, 1))
        self.scales: Vector = np.where(np.ptp(self.values, axis=(0, 1)) > 0, deviations, 1.0)
        self.own_phases = self.phases(self.times, len(rows))
        if (count := np.bincount(self.own_phases, minlength=self.cycle).min()) < 2:
            place = "month of the year" if self.clock.months else "time of day"
            raise InputError(
                f"too little history: some {place} comes {count} times. Give more, or pass "
                "`calendar=False`."
            )
        self.usual = np.array([self.at_phase(n).mean(axis=0) for n in range(self.cycle)])
        """(phases, steps, columns): the mean at each time of day, or month of the year."""

    def at_phase(self, phase: int) -> Matrix:
        return self.values[self.own_phases == phase]

    def phases(self, times: Any, count: int) -> Indices:
        return self.clock.phases(times, count) if self.cycle > 1 else np.zeros(count, dtype=int)

    def next_phases(self, present: Present) -> Indices:
        return (self.phases(present.times, len(present)) + 1) % self.cycle

    def starts(self, horizon: int) -> Indices:
        """The starts from which the history goes on without a gap for `horizon`."""
        unbroken = np.cumsum(np.diff(self.slots, prepend=self.slots[0]) == 1)
        starts = np.flatnonzero(unbroken[horizon:] - unbroken[:-horizon] == horizon) + 1
        if len(starts) < FEWEST_PAIRS:
            raise InputError(
                f"too little history: it has {len(starts)} stretches of {horizon + 1} {self.unit}s "
                f"without a gap, and at least {FEWEST_PAIRS} are needed to learn from."
            )
        return starts

    def follows(self, rows: Rows, at: int) -> bool:
        """Whether the very next row comes after row `at` of `rows`, which are cut like the past."""
        times = None if rows.times is None else seconds_of(rows.times[at : at + 2])
        return at + 1 < len(rows) and np.diff(self.clock.slots(times, 2))[0] == 1

    def present(self, rows: Rows, at: int) -> Present:
        """What is known once row `at` has been seen: no later value but the next forecasts."""
        first, ahead = max(at + 1 - MEMORY, 0), None
        times = None if rows.times is None else seconds_of(rows.times[first : at + 1])
        values, slots = rows.by_step[first : at + 1], self.clock.slots(times, at + 1 - first)
        if self.ahead and self.follows(rows, at):
            ahead = np.full_like(values[-1:], np.nan)
            ahead[0][:, self.ahead] = rows.by_step[at + 1][:, self.ahead]
        present = Present.within(values, times, slots, np.array([at - first]))
        return replace(present, ahead=ahead, label=rows.labels[at])

    def before(self, starts: Indices, *, forecast: bool) -> Present:
        """What was known before these starts, if `forecast` with the forecasts for them."""
        present = Present.within(self.values, self.times, self.slots, starts - 1)
        return replace(present, ahead=self.values[starts]) if forecast else present

    def features_before(self, starts: Indices, *, forecast: bool) -> Matrix:
        chunks = np.array_split(starts, len(starts) // _CHUNK + 1)
        return np.concatenate([self.features(self.before(c, forecast=forecast)) for c in chunks])

    def features(self, present: Present) -> Matrix:
        """The features of each moment: the calendar, the latest steps, means, and forecasts."""
        count, phases = len(present), self.phases(present.times, len(present))
        used = slice(None) if present.ahead is not None else self.observed
        earlier = (phases[:, None] - np.arange(MEMORY)) % self.cycle
        means = ((present.means - self.usual.mean(axis=1)[earlier]) / self.scales)[..., used]
        spans = (6, 12) if self.clock.months else (7, MEMORY)
        longer = [np.nanmean(means[:, :span], axis=1, keepdims=True) for span in spans]
        parts = [np.where(np.isnan(means[:, :LAGS]), longer[0], means[:, :LAGS]), *longer]
        if present.last.shape[1] > 1:
            last = self.anomalies(present.last, phases)[..., used]
            parts += [last[:, -2:], _in_brief(last)]
        if present.ahead is not None:
            ahead = self.anomalies(present.ahead, self.next_phases(present))
            parts.append(_in_brief(ahead[..., self.ahead]))
        if self.dated:
            parts.append(self.clock.calendar(present.times, yearly=self.yearly))
        return np.concatenate([part.reshape(count, -1) for part in parts], axis=1)

    def anomalies(self, values: Matrix, phases: Indices) -> Matrix:
        """Values less what is usual at their phases, in standard deviations."""
        return (values - self.usual[phases]) / self.scales

    @cached_property
    def own_anomalies(self) -> Matrix:
        """The history's anomalies, in the columns that scenarios have."""
        return self.anomalies(self.values, self.own_phases)[..., self.outcomes]


def _in_brief(values: Matrix) -> Matrix:
    return values if values[0].size <= _MOST_DETAIL else block_means(values, _BLOCKS)


def block_means(values: Matrix, blocks: int) -> Matrix:
    """Average the second axis into at most so many consecutive blocks."""
    parts = np.array_split(values, min(blocks, values.shape[1]), axis=1)
    return np.stack([part.mean(axis=1) for part in parts], axis=1)
