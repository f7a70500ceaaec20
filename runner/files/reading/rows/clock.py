"""Date rows at their starts: by a given clock, in one year, and in steps of one length."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError
from methods.data.calendar import duration, length_text, step_lengths, wall_clock
from runner.files.reading.cells.times import Instants
from runner.files.reading.rows.block import Block
from runner.files.reading.spelling import Positions

DAY = 86400


def seconds_of(index: "pd.Index[Any]") -> Positions:
    return pd.to_datetime(index, utc=True).to_numpy("datetime64[s]").view(np.int64)


def _earlier(index: Any, seconds: Positions) -> Any:
    spans = pd.to_timedelta(seconds, "s")
    return index - (spans.astype(object) if index.dtype == object else spans)


def with_clock(block: Block, start: str, step: str, zone: Any) -> Block:
    """Date rows that have no times. Labels that are whole numbers count the steps."""
    numbers = np.arange(len(block.index))
    if block.index.is_unique and block.index.astype(str).str.fullmatch(r"\d{1,7}").all():
        numbers = block.index.to_numpy().astype(np.int64)
        numbers = (numbers - numbers.min()) // (np.gcd.reduce(np.diff(numbers)) or 1)
    first = pd.Timestamp(start).as_unit("us")
    if zone:
        first = (
            first.tz_convert(zone) if first.tz else first.tz_localize(zone, True, "shift_forward")
        )
    index = first + pd.to_timedelta(numbers * duration(step, "`step`").as_unit("s").to_numpy())
    return Block(index, block.columns).take(numbers.argsort())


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
