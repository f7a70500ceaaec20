"""Columns of numbers that share their rows, know their lines, and can be put in order of time."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from methods import InputError
from runner.files.reading.cells.times import Spans, Times
from runner.files.reading.spelling import Mask, Positions

_HOUR = 3_600_000_000
_ZONES = {  # those whose abbreviations mean the same everywhere
    "UTC": "UTC",
    "GMT": "UTC",
    "CET CEST": "Europe/Brussels",
    "EET EEST": "Europe/Athens",
    "WET WEST": "Europe/Lisbon",
}
_CHANGING_CLOCKS = (*list(_ZONES.values())[2:], "America/New_York", "Australia/Sydney")


@dataclass(frozen=True)
class Column:
    """A column of numbers, with the file and lines that it came from."""

    name: str
    values: NDArray[np.float64]
    source: str
    lines: Positions
    """Each row's line in the file, or 0 where the file has none for it."""
    is_weight: bool = False
    later: tuple[tuple[Any, str], ...] = ()
    """The first time and the name of each further file that the column runs on into."""


@dataclass(frozen=True)
class Block:
    """Columns that share an index of times, labels or positions."""

    index: "pd.Index[Any]"
    columns: list[Column]

    def take(self, rows: Positions) -> "Block":
        if len(rows) == len(self.index) and (np.diff(rows) == 1).all():
            return self
        return Block(self.index[rows], self.spread(rows))

    def spread(self, rows: Positions) -> list[Column]:
        """Return the columns at `rows`, with a missing value for each -1."""
        shared = {id(each.lines): each.lines for each in self.columns}
        lines = {key: np.where(rows < 0, 0, each[rows]) for key, each in shared.items()}
        return [
            replace(
                each,
                values=np.where(rows < 0, np.nan, each.values[rows]),
                lines=lines[id(each.lines)],
            )
            for each in self.columns
        ]

    def where(self, row: int | np.integer[Any], column: Column) -> str:
        """Name a cell's file, line and column, for a message."""
        line = column.lines[row]
        place = f"line {line}" if line else f"no line for {self.index[int(row)]}"
        later = [source for first, source in column.later if first <= self.index[int(row)]]
        return f'{[column.source, *later][-1]}, {place}, column "{column.name}"'


def find_zone(given: str | None) -> tzinfo | None:
    try:
        return ZoneInfo(given) if given else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'`time_zone`: "{given}" is not a zone such as Europe/Oslo.') from None


def find_zones(
    times: Times, heading: str, given: str | None
) -> tuple[tzinfo | None, tzinfo | None]:
    """The zone that the file's times are in, and the zone to show them in."""
    asked = find_zone(given)
    if isinstance(times.zone, tzinfo):
        return times.zone, asked or times.zone
    names = set((times.zone or "/".join(re.findall(r"\((.*?)\)", heading))).split("/"))
    known = (zone for short, zone in _ZONES.items() if names == set(short.split()))
    stated = next(map(ZoneInfo, known), None)
    return stated or asked, asked or stated


def index_by_time(
    times: Times, columns: list[Column], zones: tuple[tzinfo | None, tzinfo | None]
) -> Block:
    """Make a block indexed by `times`, oldest row first.

    `zones` is what `find_zones` returns. Rows of an hour that the clock repeats keep their order.
    """
    block, offsets = Block(pd.DatetimeIndex(times.wall), columns), times.offsets
    stated, shown = zones
    steps = np.diff(times.wall.astype(np.int64))
    if (steps < 0).sum() > (steps > 0).sum():
        block = block.take(np.arange(len(times.wall))[::-1])
        offsets = None if offsets is None else offsets[::-1]
    wall = pd.DatetimeIndex(block.index)
    if offsets is not None:
        block = Block(_with_offsets(wall, offsets, shown), block.columns)
    elif stated:
        local = wall.tz_localize(stated, ambiguous=~wall.duplicated(), nonexistent="NaT")
        block = _without_skipped_hour(Block(local.tz_convert(shown), block.columns), stated)
    else:
        block = block.take(np.flatnonzero(~_are_empty_spring_hours(wall, block.columns)))
    if is_ascending(block.index):
        return block
    return block.take(np.argsort(sort_keys(block.index), kind="stable"))


def _with_offsets(wall: pd.DatetimeIndex, offsets: Spans, shown: tzinfo | None) -> "pd.Index[Any]":
    instants = (wall - offsets).tz_localize(UTC)
    if shown:
        return instants.tz_convert(shown)
    zones = {each: timezone(each.item()) for each in np.unique(offsets)}
    if len(zones) == 1:
        return instants.tz_convert(zones[offsets[0]])
    stamps = np.empty(len(wall), dtype=object)
    for offset, zone in zones.items():
        stamps[offsets == offset] = instants[offsets == offset].tz_convert(zone).astype(object)
    return pd.Index(stamps, dtype=object)


def _without_skipped_hour(block: Block, zone: tzinfo) -> Block:
    skipped = np.asarray(block.index.isna())
    for column in block.columns:
        for row in np.flatnonzero(skipped & ~np.isnan(column.values))[:1]:
            raise InputError(
                f"{block.where(row, column)}: the clocks of {zone} skip this time. "
                "Check `time_zone`."
            )
    return block.take(np.flatnonzero(~skipped))


def _are_empty_spring_hours(wall: pd.DatetimeIndex, columns: list[Column]) -> Mask:
    """Which rows are a day's only empty ones, and in an hour that some zone's clocks skip."""
    empty, found = np.isnan(columns[0].values), np.zeros(len(wall), dtype=bool)
    for column in columns[1:] if empty.any() else ():
        empty &= np.isnan(column.values)
    times = wall[empty]
    for zone in _CHANGING_CLOCKS if empty.any() else ():
        skipped = np.asarray(times.tz_localize(zone, np.ones(len(times), bool), "NaT").isna())
        found[empty] |= ~times.normalize().isin(times[~skipped].normalize())
    return found & (not found.all())


def is_ascending(index: "pd.Index[Any]") -> bool:
    """Whether the index holds times, each later than the one before."""
    if not isinstance(index, pd.DatetimeIndex):
        return False
    return index.is_monotonic_increasing and index.is_unique


def sort_keys(index: "pd.Index[Any]") -> Positions:
    """An integer per time that sorts chronologically, equal only for the same moment."""
    micros = pd.to_datetime(index, utc=True).as_unit("us").to_numpy("datetime64[us]").view(np.int64)
    hours, rest = np.divmod(micros, _HOUR)
    second_pass = np.zeros(len(index), dtype=bool)
    if isinstance(index, pd.DatetimeIndex) and index.tz is None and index.has_duplicates:
        second_pass = index.duplicated()
        repeats = index[second_pass]
        # Clocks go back by one hour, in the night to a Sunday, once a year.
        at_night = ((repeats.day_of_week == 6) & (repeats.hour < 4)).all()
        once = repeats.floor("h").nunique() == repeats.year.nunique()
        is_hourly = len(np.unique(hours % 24)) > 1
        second_pass &= at_night and once and is_hourly
    return (2 * hours + second_pass) * _HOUR + rest
