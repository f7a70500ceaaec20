"""A user's table in memory as a DataFrame with real times, and its order in time."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from methods.arrays import Indices
from methods.data import timestamps
from methods.data.calendar import times_of
from methods.data.rows import numbers_of
from methods.errors import InputError

_HOUR = 3_600_000_000  # microseconds


def as_frame(data: Any) -> pd.DataFrame:
    """A table as a DataFrame, in its own order. Labels that would be times in a file become times.

    Raises:
        InputError: The labels are dates, but one is ambiguous or not understood.
    """
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(numbers_of(frame))
    try:
        index = _as_times(frame.index)
    except timestamps.TimeError as error:
        raise InputError(
            f'the label "{frame.index[error.row]}" {error.problem}. Convert the index with '
            "pandas.to_datetime and its format, or drop it with reset_index(drop=True) if the "
            "oldest row comes first."
        ) from None
    return frame if index is frame.index else frame.set_axis(index.rename(frame.index.name))


def _as_times(index: Any) -> Any:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    heading, is_numeric = str(index.name or ""), index.dtype.kind in "iuf"
    # Numbers without a heading are positions, such as those that a slice keeps.
    if index.nlevels > 1 or index.dtype.kind in "mM" or (is_numeric and not heading):
        return index
    if times_of(index) is not None:
        return index
    texts = pa.array([str(label).strip() for label in index], pa.string())
    if timestamps.mostly(texts, timestamps.TIME) or timestamps.are_numeric_times(
        texts, heading, is_first=True
    ):
        times, _ = timestamps.time_index(timestamps.parse_times(texts, heading))
        if times.hasnans:
            raise timestamps.TimeError(times.isna().argmax(), "is a time that the clocks skip")
        return times
    if timestamps.look_like_dates(texts, heading):
        raise timestamps.TimeError(0, "is not understood as a date")
    return index


def has_times(index: Any) -> bool:
    """Whether an index is one of times, going by its first label."""
    return times_of(index[:1]) is not None


def oldest_first(index: Any) -> Indices:
    """The positions of the rows in the order of their times, or in their own without any."""
    rows = np.arange(len(index))
    if index.is_monotonic_increasing or times_of(index) is None:
        return rows
    rows = rows[::-1] if timestamps.is_newest_first(_in_utc(index)) else rows
    return rows[sort_keys(index[rows]).argsort(kind="stable")]


def sort_keys(index: Any) -> Indices:
    """An integer per time that sorts chronologically, and is equal only for the same moment.

    Without a zone, the second pass through an hour that the clocks repeat follows the first.
    """
    hours, rest = np.divmod(_in_utc(index).view(np.int64), _HOUR)
    second_pass = np.zeros(len(index), dtype=bool)
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and index.has_duplicates:
        second_pass = index.duplicated()
        repeats = index[second_pass]
        # Clocks go back by one hour, in the night to a Sunday, once a year.
        at_night = ((repeats.day_of_week == 6) & (repeats.hour < 4)).all()
        once = repeats.floor("h").nunique() == repeats.year.nunique()
        is_hourly = len(np.unique(hours % 24)) > 1
        second_pass &= at_night and once and is_hourly
    return np.asarray((2 * hours + second_pass) * _HOUR + rest)


def _in_utc(index: Any) -> timestamps.Instants:
    return np.asarray(pd.to_datetime(index, utc=True).to_numpy("datetime64[us]"))
