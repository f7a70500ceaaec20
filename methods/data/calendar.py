"""Times on a table's own clock, lengths of time, and seasons as sets of months."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.errors import InputError, unknown

_WORDS = {"day": "1d", "week": "7d"}
_MINUTES = {"min": 1, "h": 60, "d": 24 * 60, "w": 7 * 24 * 60}
_STEADY = 3  # equal intervals in a row, which make a step rather than a gap

Seasons = str | Mapping[str, Sequence[int]]

_NAMED = {
    "meteorological": {
        "winter": (12, 1, 2),
        "spring": (3, 4, 5),
        "summer": (6, 7, 8),
        "fall": (9, 10, 11),
    },
    "quarters": {
        "winter": (1, 2, 3),
        "spring": (4, 5, 6),
        "summer": (7, 8, 9),
        "fall": (10, 11, 12),
    },
}
_DAYS = 31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31


def duration(text: object, what: str, words: str = "day, week") -> pd.Timedelta:
    """Read a length of time such as day or 48h. The error says `what` it is, and offers `words`."""
    match = re.fullmatch(r"([1-9]\d{0,3}) ?(min|h|d|w)", _WORDS.get(str(text), str(text)).lower())
    if not match:
        raise InputError(f'{what} must be {words} or a length such as 48h or 3d, not "{text}".')
    return pd.Timedelta(minutes=int(match[1]) * _MINUTES[match[2]])


def times_of(index: Any, *, utc: bool = False) -> pd.DatetimeIndex | None:
    """Give an index's times without zones, as their clocks showed them or in UTC; else None."""
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        if utc and index.tz is None:
            raise InputError("`utc` needs times with a zone or an offset, and these have neither.")
        return (index.tz_convert("UTC") if utc else index).tz_localize(None)
    if isinstance(index, pd.Index) and all(getattr(time, "tzinfo", None) for time in index):
        times = pd.to_datetime(index, utc=True) if utc else [t.replace(tzinfo=None) for t in index]
        return pd.DatetimeIndex(times).tz_localize(None)
    return None


def wall_clock(table: Any, *, utc: bool) -> pd.DatetimeIndex:
    """Give the times of a table that must have them, to the second."""
    times = times_of(getattr(table, "index", None), utc=utc)
    if times is None:
        raise InputError(
            "periods are cut by the clock, so the rows must be indexed by their times."
        )
    return times.as_unit("s")


def step_times(starts: Any, steps: int, step_hours: float) -> pd.DatetimeIndex:
    """Give the time of every step of the periods that begin at `starts`."""
    since = np.arange(steps) * np.timedelta64(round(3600 * step_hours), "s")
    return pd.DatetimeIndex(
        np.add.outer(pd.DatetimeIndex(starts).as_unit("s").to_numpy(), since).ravel()
    )


def time_texts(times: Any) -> list[str]:
    """Write times in ISO form, as short as all of them allow."""
    texts = [time.isoformat(" ") for time in times]
    if all(text.endswith(" 00:00:00") for text in texts):
        return [text[:10] for text in texts]
    if all(text[16:19] == ":00" and "." not in text for text in texts):
        return [text[:16] + text[19:] for text in texts]
    return texts


def hours(length: pd.Timedelta) -> float:
    return length.total_seconds() / 3600


def step_lengths(seconds: Indices) -> Indices:
    """Give the seconds that each row lasts, from the ascending times at which the rows start.

    That is the last interval which came several times in a row, so a gap lengthens no row.
    Without any such interval, it is the shortest.
    """
    gaps, firsts, counts = _equal_intervals(seconds)
    steady = (counts >= _STEADY) & (gaps > 0)
    if not steady.any():
        return np.full(len(seconds), min(gaps[gaps > 0], default=0))
    return np.repeat(gaps[steady], np.diff([0, *firsts[steady][1:], len(seconds)]))


def step_change(clock: pd.DatetimeIndex) -> str:
    """Say where sorted times change their step for a day or more, and how to resample; else ""."""
    gaps, firsts, counts = _equal_intervals(clock.as_unit("s").to_numpy().view(np.int64))
    lasting = (counts >= 2 * _STEADY) & (gaps * counts >= 23 * 3600)
    steps, firsts = gaps[lasting], firsts[lasting]
    for at in np.flatnonzero(np.diff(steps))[:1]:
        return (
            f"the step changes from {length_text(steps[at])} to {length_text(steps[at + 1])} at "
            f"{clock[firsts[at + 1]]}; {resampling_advice(steps)}"
        )
    return ""


def resampling_advice(steps: Any) -> str:
    """Name the shortest step to which rows of all these `steps`, in seconds, can be averaged."""
    return f'reading with `step="{length_text(math.lcm(60, *steps))}"` averages the shorter steps'


def length_text(seconds: int) -> str:
    """Write a length of time as `duration` reads it, such as 15min."""
    units = (("d", 86400), ("h", 3600), ("min", 60), ("s", 1))
    return next(f"{seconds // size}{unit}" for unit, size in units if seconds % size == 0)


def _equal_intervals(seconds: Indices) -> tuple[Indices, Indices, Indices]:
    """Give the interval, the first row and the count of each run of equal intervals."""
    gaps = np.diff(seconds)
    firsts = np.flatnonzero(np.diff(gaps, prepend=gaps[:1] - 1))
    return gaps[firsts], firsts, np.diff(firsts, append=len(gaps))


def season_months(seasons: Seasons) -> dict[str, tuple[int, ...]]:
    """Give each season's months, from a scheme's name, a mapping, or text like a=1,2;b=3,4."""
    given: Any = seasons
    if isinstance(seasons, str) and "=" not in seasons:
        if seasons not in _NAMED:
            raise InputError(f"{unknown('seasons', seasons, _NAMED)} Or give months: a=1,2;b=3,4.")
        given = _NAMED[seasons]
    elif isinstance(seasons, str):
        parts = (part.partition("=") for part in seasons.split(";"))
        given = {name.strip(): months.split(",") for name, _, months in parts}
    try:
        months = {str(name): tuple(int(str(n)) for n in each) for name, each in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"seasons must give each name its months, not {seasons!r}.") from None
    listed = [month for each in months.values() for month in each]
    if not listed or len(set(listed) & set(range(1, 13))) < len(listed):
        raise InputError(f"seasons must have months from 1 to 12, each once, not {seasons!r}.")
    return months


def share_of_year(months: Sequence[int]) -> float:
    return sum(_DAYS[month - 1] for month in months) / sum(_DAYS)
