"""A user's table in memory as a DataFrame with real times, and its order in time."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.data.calendar import times_of
from methods.rows import numbers_of

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")


def as_frame(data: Any) -> pd.DataFrame:
    """Give a table as a DataFrame. Labels that are dates, periods or ISO text become times."""
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(numbers_of(frame))
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        return frame.to_timestamp()
    if has_times(index) or not all(_ISO_DATE.match(str(label)) for label in index[[0, -1]]):
        return frame
    with suppress(ValueError, TypeError):
        return frame.set_axis(pd.to_datetime(index, format="ISO8601"))
    with suppress(ValueError):  # pandas has no index for offsets that change with the clocks
        times = pd.Index([pd.Timestamp.fromisoformat(str(label)) for label in index], dtype=object)
        return frame if times_of(times) is None else frame.set_axis(times)
    return frame


def oldest_first(index: Any) -> Indices:
    """Give the positions of the rows in the order of their times, or as they are without any."""
    if index.is_monotonic_increasing or times_of(index) is None:
        return np.arange(len(index))
    return index.argsort(kind="stable")


def has_times(index: Any) -> bool:
    """Whether an index is one of times, going by its first label."""
    return times_of(index[:1]) is not None
