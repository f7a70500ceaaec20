"""Times on a table's own clock, and lengths of time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from methods.errors import InputError

_WORDS = {"day": "1d", "week": "7d"}
_MINUTES = {"min": 1, "h": 60, "d": 24 * 60, "w": 7 * 24 * 60}


def duration(text: object, what: str) -> pd.Timedelta:
    match = re.fullmatch(r"([1-9]\d{0,3}) ?(min|h|d|w)", _WORDS.get(str(text), str(text)).lower())
    if not match:
        raise InputError(f'{what} must be day, week or a length such as 48h or 3d, not "{text}".')
    return pd.Timedelta(minutes=int(match[1]) * _MINUTES[match[2]])


def wall_clock(table: Any, *, utc: bool) -> pd.DatetimeIndex:
    """The rows' times without zones: as their clocks showed them, or in UTC."""
    index = getattr(table, "index", None)
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        if utc and index.tz is None:
            raise InputError("utc needs times with a zone or an offset, and these have neither.")
        return (index.tz_convert("UTC") if utc else index).tz_localize(None).as_unit("s")
    if isinstance(index, pd.Index) and all(getattr(time, "tzinfo", None) for time in index):
        times = pd.to_datetime(index, utc=True) if utc else [t.replace(tzinfo=None) for t in index]
        return pd.DatetimeIndex(times).tz_localize(None).as_unit("s")
    raise InputError("periods are cut by the clock, so the rows must be indexed by their times.")


def step_times(starts: Any, steps: int, step_hours: float) -> pd.DatetimeIndex:
    """The time of every step of the periods that begin at `starts`."""
    since = np.arange(steps) * np.timedelta64(round(3600 * step_hours), "s")
    return pd.DatetimeIndex(
        np.add.outer(pd.DatetimeIndex(starts).as_unit("s").to_numpy(), since).ravel()
    )


def hours(length: pd.Timedelta) -> float:
    return length.total_seconds() / 3600
