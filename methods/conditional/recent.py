"""The user's latest rows as a `Present`, with the checks that they are whole and not unheard of."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from methods.arrays import Indices, Matrix
from methods.conditional.clock import Clock, seconds_of
from methods.conditional.options import AnalogOptions
from methods.conditional.past import Past, block_means
from methods.conditional.present import LAGS, MEMORY, Present
from methods.data.calendar import length_text, times_of
from methods.data.frames import as_frame, has_times, oldest_first
from methods.errors import InputError
from methods.rows import numbers_of

_SAMPLED = 500  # rows or periods, whose distances from the rest show what is usual
_FAR = 1.5  # times the distance that 99% of them keep within is strange
_BEYOND = 0.15  # of a column's range, outside that range, is strange


def in_order(data: Any) -> tuple[pd.DataFrame, Indices]:
    """Give a table as a DataFrame, oldest first, with each row's position in `data`."""
    frame = as_frame(data)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.hasnans:
        raise InputError("some rows have no time. Drop them, or give them one.")
    order = oldest_first(frame.index)
    return frame if frame.index.is_monotonic_increasing else frame.iloc[order], order


def observed_part(frame: pd.DataFrame, options: AnalogOptions) -> pd.DataFrame:
    """Give a table without the rows at its end that have only forecasts."""
    if not options.forecasts:
        return frame
    outcomes = options.outcome_columns(list(map(str, frame.columns)))
    seen = np.flatnonzero(frame.iloc[:, outcomes].notna().any(axis=1))
    return frame.iloc[: seen[-1] + 1] if len(seen) else frame


def refuse_repeated_times(index: Any) -> None:
    """Refuse a table in which more times are repeated than the clock changes could explain."""
    if (repeats := index.duplicated()).mean() > 0.01 and has_times(index):
        raise InputError(
            f"{repeats.sum():,} rows repeat a time, such as {index[repeats][0]}, so it is not "
            "known which follows which. Give each series a column, and each time one row."
        )


@dataclass(frozen=True, eq=False)
class Recent:
    """Reads the latest rows on the clock of the history."""

    past: Past
    index: Any
    """The last label of the history's table, as an index. It shows the zone."""
    utc: bool

    def present(self, data: Any) -> Present:
        """Give the moment after the last row of `data` in which anything was observed."""
        past, steps = self.past, self.past.values.shape[1]
        frame = self._like_history(in_order(data)[0])
        if not isinstance(data, pd.DataFrame | pd.Series) and np.shape(data)[1] > frame.shape[1]:
            raise InputError(
                f"`recent` has {np.shape(data)[1]} columns without names, and the history has "
                f"{frame.shape[1]}."
            )
        values = numbers_of(frame)
        seen = np.flatnonzero(np.isfinite(values[:, past.outcomes]).any(axis=1))
        if not len(seen):
            raise InputError("`recent` has no observed values.")
        end = seen[-1] if past.ahead else len(values) - 1
        near = slice(max(end + 1 - MEMORY * steps, 0), end + 1 + steps)
        index, values, end = frame.index[near], values[near], end - near.start
        times = seconds_of(times_of(index, utc=self.utc))
        places = self._places(index, times, end) + MEMORY * steps - 1
        inside = (places >= 0) & (places < (MEMORY + 1) * steps)
        grid = np.full(((MEMORY + 1) * steps, values.shape[1]), np.nan)
        grid[places[inside]] = np.where(np.isfinite(values), values, np.nan)[inside]
        grid = grid.reshape(MEMORY + 1, steps, -1)
        began = None if times is None else self._began(times[end : end + 1])
        self._check_whole(grid, places[0], index[end])
        label = (
            pd.Timestamp(began[0]) if began is not None and past.rows.has_periods else index[end]
        )
        means = grid[-2::-1].mean(axis=1)[None]
        return Present(grid[-2:-1], means, began, grid[-1:] if past.ahead else None, label)

    def _like_history(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the history's columns, in its order and zone."""
        names, wanted = list(map(str, frame.columns)), self.past.rows.columns
        for name in (name for name in wanted if name not in names):
            raise InputError(f'`recent` lacks the history\'s column "{name}".')
        if not len(frame):
            raise InputError("`recent` has no rows.")
        frame = frame.loc[:, [name in wanted for name in names]]
        frame = frame.set_axis(list(map(str, frame.columns)), axis=1)[list(wanted)]
        kinds = [_kind(index) for index in (self.index, frame.index[-1:])]
        if kinds[0] != kinds[1]:
            raise InputError(f"the history has {kinds[0]}, but `recent` has {kinds[1]}.")
        zones = [getattr(index, "tz", None) for index in (self.index, frame.index)]
        return frame.tz_convert(zones[0]) if all(zones) else frame

    @cached_property
    def _step(self) -> Clock:
        clock, steps = self.past.clock, self.past.values.shape[1]
        return replace(clock, months=clock.months // steps, seconds=clock.seconds // steps)

    def _places(self, index: Any, times: Any, end: int) -> Indices:
        """Give how many steps each row lies after the row `end`."""
        step = self._step
        if 0 < step.seconds < 86400 and getattr(index[0], "tzinfo", None):
            times = seconds_of(times_of(index, utc=True))  # a clock change is no gap
        slots = step.slots(times, len(index))
        if (
            step.regular
            and len(slots) > 1
            and (np.diff(slots[-(LAGS + 1) * self.past.values.shape[1] :]) < 1).any()
        ):
            length = f"{step.months} months" if step.months else length_text(step.seconds)
            raise InputError(
                f"the history has a row every {length}, but the latest rows of `recent` repeat a "
                "time or come more often."
            )
        return slots - slots[end]

    def _began(self, last: Any) -> Any:
        """Give the start of the period whose last step is at `last`, if that does end one."""
        past = self.past
        if not past.rows.has_periods:
            return last
        began = self._step.after(last, 1 - past.values.shape[1])
        both = np.array([past.times[0], began[0]])
        if np.diff(self._step.slots(both, 2))[0] % past.values.shape[1]:
            raise InputError(
                f"the latest rows end at {pd.Timestamp(last[0])}, within a period. Leave out its "
                "steps. Days can begin at another hour with `start_hour`."
            )
        return began.astype("M8[M]").astype("M8[s]") if past.clock.months else began

    def _check_whole(self, grid: Matrix, first: int, label: Any) -> None:
        past, steps = self.past, grid.shape[1]
        flat, end = grid.reshape(-1, grid.shape[2]), MEMORY * steps
        if first > end - steps:
            raise InputError(f"`recent` has {end - first} rows, and a period has {steps}.")
        start = max(end - LAGS * steps, first)
        for back, column in np.argwhere(np.isnan(flat[start:end][::-1]))[:1].tolist():
            where = f"{back} step{'s' * (back > 1)} before {label}" if back else f"at {label}"
            raise InputError(
                f'the latest rows have a gap: "{past.rows.columns[column]}" has no value {where}. '
                f"Fill it, since the last {LAGS} {past.unit}s must be whole."
            )
        for column in (n for n in past.ahead if np.isnan(grid[-1, :, n]).any()):
            raise InputError(
                f'"{past.rows.columns[column]}" lacks a forecast for the {past.unit} after '
                f"{label}. Add its rows, with the forecasts filled in and the other columns empty."
            )

    def strangeness(self, present: Present) -> str:
        """Say how a present is unlike anything in the history, or give "" if it is not."""
        past, (known, reach, least, greatest) = self.past, self._familiar
        now = present.last[0].copy()
        if present.ahead is not None:
            now[:, past.ahead] = present.ahead[0][:, past.ahead]
        means = now.mean(axis=0)
        beyond = np.maximum(least - means, means - greatest) - _BEYOND * (greatest - least)
        if (beyond > 1e-9 * past.scales).any():
            n = int((beyond / past.scales).argmax())
            return (
                f'"{past.rows.columns[n]}" is at {means[n]:.4g}, where the {past.unit}s of the '
                f"history range from {least[n]:.4g} to {greatest[n]:.4g}"
            )
        nearest = cdist(self._brief(present.last), known).min()
        if nearest > _FAR * reach > 0:
            return (
                f"its nearest {past.unit} is {nearest / reach:.2g} times as far away as 99% of "
                f"the history's {past.unit}s are from theirs"
            )
        return ""

    def _brief(self, values: Matrix) -> Matrix:
        return (block_means(values, 6) / self.past.scales).reshape(len(values), -1)

    @cached_property
    def _familiar(self) -> tuple[Matrix, float, Any, Any]:
        """What a present is compared with, to tell whether it is strange.

        These are the history's block means, the distance within which 99% of its rows or periods
        have a neighbour, and each column's least and greatest mean.
        """
        known, means = self._brief(self.past.values), self.past.values.mean(axis=1)
        some = np.linspace(0, len(known) - 1, min(len(known), _SAMPLED), dtype=int)
        nearest = [
            np.delete(
                cdist(known[n : n + 1], known)[0], slice(max(n - LAGS, 0), n + LAGS + 1)
            ).min()
            for n in some
        ]
        return known, float(np.quantile(nearest, 0.99)), means.min(axis=0), means.max(axis=0)


def _kind(index: Any) -> str:
    if not has_times(index):
        return "no times"
    return f"times with{'out' * (getattr(index[0], 'tzinfo', None) is None)} a zone"
