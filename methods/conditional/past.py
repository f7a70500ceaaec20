"""The history as pairs of what was known and what came next, both as standardised numbers."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.conditional.clock import Clock, seconds_of
from methods.conditional.options import AnalogOptions
from methods.conditional.present import LAGS, MEMORY, Present
from methods.errors import InputError
from methods.rows import Rows

FEWEST_PAIRS = 30

_BLOCKS, _MOST_DETAIL = 4, 200  # a period wider than this is described by the means of its blocks
_CHUNK = 4096


class Past:
    """The rows or periods that analogs are drawn from. A *start* is one that follows another."""

    def __init__(self, rows: Rows, options: AnalogOptions, whole: Any = None) -> None:
        """`whole` is a Series over a table's rows, which is true for those that `rows` have."""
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

    @property
    def outcome_rows(self) -> Rows:
        """The history in the columns that scenarios have, as a problem sees it."""
        rows, own = self.rows, self.outcomes
        return replace(
            rows, values=rows.values[..., own], columns=self.columns, means=rows.means[own]
        )

    def at_phase(self, phase: int) -> Matrix:
        return self.values[self.own_phases == phase]

    def phases(self, times: Any, count: int) -> Indices:
        return self.clock.phases(times, count) if self.cycle > 1 else np.zeros(count, dtype=int)

    def next_phases(self, present: Present) -> Indices:
        return (self.phases(present.times, len(present)) + 1) % self.cycle

    def starts(self, horizon: int) -> Indices:
        """Give the starts from which the history goes on without a gap for `horizon`."""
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
        """Give what is known once row `at` has been seen: no later value but the next forecasts."""
        first, ahead = max(at + 1 - MEMORY, 0), None
        times = None if rows.times is None else seconds_of(rows.times[first : at + 1])
        values, slots = rows.by_step[first : at + 1], self.clock.slots(times, at + 1 - first)
        if self.ahead and self.follows(rows, at):
            ahead = np.full_like(values[-1:], np.nan)
            ahead[0][:, self.ahead] = rows.by_step[at + 1][:, self.ahead]
        present = Present.within(values, times, slots, np.array([at - first]))
        return replace(present, ahead=ahead, label=rows.labels[at])

    def before(self, starts: Indices, *, forecast: bool) -> Present:
        """Give what was known before these starts, if `forecast` with the forecasts for them."""
        present = Present.within(self.values, self.times, self.slots, starts - 1)
        return replace(present, ahead=self.values[starts]) if forecast else present

    def features_before(self, starts: Indices, *, forecast: bool) -> Matrix:
        chunks = np.array_split(starts, len(starts) // _CHUNK + 1)
        return np.concatenate([self.features(self.before(c, forecast=forecast)) for c in chunks])

    def features(self, present: Present) -> Matrix:
        """Describe each moment in numbers: the calendar, the latest steps, means, and forecasts."""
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
        """Give values less what is usual at their phases, in standard deviations."""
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
