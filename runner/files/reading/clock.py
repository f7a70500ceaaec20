"""Date rows at their starts: in their zone, by a given clock, in one year, and in equal steps."""

import re
from dataclasses import replace
from datetime import UTC, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from methods import InputError
from methods.data.calendar import duration, length_text, resampling_advice, step_lengths, wall_clock
from runner.files.reading.block import Block, Column, is_ascending, sort_keys
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Mask, Positions
from runner.files.reading.times import Instants, Spans, Times

DAY = 86400
_Zones = tuple[tzinfo | None, tzinfo | None]
_ZONES = {  # those whose abbreviations mean the same everywhere
    "UTC": "UTC",
    "GMT": "UTC",
    "CET CEST": "Europe/Brussels",
    "EET EEST": "Europe/Athens",
    "WET WEST": "Europe/Lisbon",
}
_CHANGING_CLOCKS = (*list(_ZONES.values())[2:], "America/New_York", "Australia/Sydney")


def seconds_of(index: "pd.Index[Any]") -> Positions:
    return pd.to_datetime(index, utc=True).to_numpy("datetime64[s]").view(np.int64)


def _earlier(index: Any, seconds: Positions) -> Any:
    spans = pd.to_timedelta(seconds, "s")
    return index - (spans.astype(object) if index.dtype == object else spans)


def with_clock(block: Block, labels: "pd.Index[str] | None", options: ReadOptions) -> Block:
    """Date rows that have no times. The file's `labels` count the steps, if whole numbers."""
    zone, numbers = _zone(options.time_zone), np.arange(len(block.index))
    if labels is not None and block.index.is_unique and labels.str.fullmatch(r"\d{1,7}").all():
        every = labels.to_numpy().astype(np.int64)
        unit = np.gcd.reduce(every - every.min()) or 1
        numbers = (block.index.to_numpy().astype(np.int64) - every.min()) // unit
    first, step = pd.Timestamp(str(options.start)).as_unit("us"), duration(options.step, "`step`")
    if zone:
        first = first.tz_convert(zone) if first.tz else _in_zone(first, zone)
    spans = pd.to_timedelta(numbers * step.as_unit("s").to_numpy())
    index = first + spans
    if zone and not step.seconds:  # whole days keep their time of day when the clocks change
        index = _in_zone(first.tz_localize(None) + spans, zone)
    return Block(index, block.columns).take(numbers.argsort())


def _in_zone(wall: Any, zone: tzinfo) -> Any:
    return wall.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def in_one_year(wall: Instants) -> Instants | None:
    """Date a typical year, whose months are from different years, in its first. Else None."""
    if len(wall) < 28 or np.abs(np.diff(wall)).max() < np.timedelta64(300, "D"):
        return None
    months = wall.astype("datetime64[M]")
    within, month = wall - months, months.astype(int) % 12
    leap_days = np.flatnonzero((month == 1) & (within >= np.timedelta64(28, "D")))
    year = months[leap_days[0] if len(leap_days) else 0].astype("datetime64[Y]")
    dated: Instants = year + month.astype("timedelta64[M]") + within
    steps = np.diff(dated) / np.timedelta64(1, "D")
    return dated if ((steps > 0) & (steps <= 2)).all() else None


def with_late_midnights(wall: Instants) -> Instants:
    """Date 00:00 on the next day, if the times ascend and it always comes last in its own."""
    if (wall[1:] >= wall[:-1]).all():
        return wall
    days, steps = wall.astype("datetime64[D]"), np.diff(wall, prepend=wall[:1]).astype(np.int64)
    is_late = (wall == days) & (steps < 0) & (days == np.roll(days, 1))
    always = is_late.sum() == (wall == days).sum() and np.mean(steps > 0) > 0.75
    return wall + is_late * np.timedelta64(int(always), "D")


def as_starts(block: Block, is_told: bool, is_headed: bool, notes: list[str]) -> Block:
    """Move times back a step if the user or the heading calls them ends. Note if they seem so."""
    ends = [block.index[n] for n in (0, -1)]
    first, last = (3600 * each.hour + 60 * each.minute + each.second for each in ends)
    if not (is_told or is_headed or (first and not last)):
        return block
    lengths = step_lengths(-seconds_of(block.index)[::-1])[::-1]
    if is_told and not 0 < lengths.max() <= 7 * DAY:
        raise InputError(f"{block.columns[0].source}: times as ends need steps of at most a week.")
    if is_told or (is_headed and 0 < lengths.max() < DAY):
        notes.append("times taken as the ends of their steps")
        return Block(_earlier(block.index, lengths), block.columns)
    if first == lengths[0] and not last:
        notes.append("the times look like the ends of steps: if so, pass `times_are_ends=True`")
    return block


def resampled(block: Block, step: str, *, are_prices: bool) -> Block:
    """Average the rows in each step of the clock, take their last price, and add their weights.

    A step that rows of less than a day do not cover is a missing value.
    """
    length, seconds = int(duration(step, "`step`").total_seconds()), seconds_of(block.index)
    wall = wall_clock(pd.Series(index=block.index), utc=False).to_numpy().view(np.int64)
    lasting = np.maximum(step_lengths(wall), 1)
    if lasting.max() > length:
        raise InputError(
            f"{block.columns[0].source} has steps of {length_text(lasting.max())}, which cannot "
            f'be made shorter. Pass `step="{length_text(lasting.max())}"`.'
        )
    if not are_prices and (uneven := lasting[(length % lasting > 0) & (lasting < DAY)]).size:
        raise InputError(
            f"{block.columns[0].source} has steps of {length_text(uneven[0])}, which do not "
            f"divide {step}; {resampling_advice({length, *np.unique(uneven)})}."
        )
    origin = 4 * DAY if length == 7 * DAY else wall[0] // DAY * DAY  # a Monday, or a midnight
    since, gaps = (wall - origin) % length, np.diff(seconds, append=seconds[-1] + length)
    is_again = (since == 0) & (np.roll(gaps, 1) != 0)  # as in an hour that the clock repeats
    firsts = np.flatnonzero((np.diff(wall - since, prepend=wall[0] + 1) != 0) | is_again)
    counts = np.diff(firsts, append=len(wall))
    is_covered = (gaps <= lasting) | (since + lasting >= length)
    is_covered[firsts] &= since[firsts] < lasting[firsts]
    shares = lasting / np.repeat(np.add.reduceat(lasting, firsts), counts)
    shares[~is_covered & (lasting < DAY)] = np.nan
    columns = []
    for each in block.columns:
        values = np.add.reduceat(each.values * (1 if each.is_weight else shares), firsts)
        values = each.values[firsts + counts - 1] if are_prices and not each.is_weight else values
        columns.append(replace(each, values=values, lines=each.lines[firsts]))
    return Block(_earlier(block.index[firsts], since[firsts]), columns)


def _zone(given: str | None) -> tzinfo | None:
    try:
        return ZoneInfo(given) if given else None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f'`time_zone`: "{given}" is not a zone such as Europe/Oslo.') from None


def find_zones(times: Times, heading: str, given: str | None) -> _Zones:
    """The zone that the file's times are in, and the zone to show them in."""
    asked = _zone(given)
    if isinstance(times.zone, tzinfo):
        return times.zone, asked or times.zone
    names = set((times.zone or "/".join(re.findall(r"\((.*?)\)", heading))).split("/"))
    known = (zone for short, zone in _ZONES.items() if names == set(short.split()))
    stated = next(map(ZoneInfo, known), None)
    return stated or asked, asked or stated


def index_by_time(times: Times, columns: list[Column], zones: _Zones) -> Block:
    """Make a block indexed by `times`, oldest first. An hour that is repeated keeps its order."""
    block, offsets = Block(pd.DatetimeIndex(times.wall), columns), times.offsets
    stated, shown = zones
    steps = np.diff(times.wall.view(np.int64))
    if (steps < 0).sum() > (steps > 0).sum():
        block = block.take(np.arange(len(times.wall))[::-1])
        offsets = None if offsets is None else offsets[::-1]
    wall = pd.DatetimeIndex(block.index)
    if offsets is not None:
        block = Block(_with_offsets(wall, offsets, shown), block.columns)
    elif stated:
        local = wall.tz_localize(stated, ambiguous=~wall.duplicated(), nonexistent="NaT")
        block, skipped = Block(local.tz_convert(shown), block.columns), np.asarray(local.isna())
        for column in block.columns:
            for row in np.flatnonzero(skipped & ~np.isnan(column.values))[:1]:
                problem = f"the clocks of {stated} skip this time. Check `time_zone`."
                raise InputError(f"{block.where(row, column)}: {problem}")
        block = block.take(np.flatnonzero(~skipped))
    elif np.isnan(columns[0].values).any():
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


def _are_empty_spring_hours(wall: pd.DatetimeIndex, columns: list[Column]) -> Mask:
    """Which rows are a day's only empty ones, and in an hour that some zone's clocks skip."""
    empty = np.all([np.isnan(each.values) for each in columns], axis=0)
    times, found = wall[empty], np.zeros(len(wall), dtype=bool)
    for zone in _CHANGING_CLOCKS:
        skipped = np.asarray(times.tz_localize(zone, True, "NaT").isna())
        found[empty] |= ~times.normalize().isin(times[~skipped].normalize())
    return found & (not found.all())
