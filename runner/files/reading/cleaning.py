"""Bring rows to equal steps, refuse, drop or fill missing values, and turn prices into returns."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from methods import InputError
from methods.data import calendar
from methods.data.calendar import length_text, resampling_advice
from methods.data.frames import has_times
from methods.data.history import costly_columns
from methods.data.timestamps import Mask
from runner.files.reading.joining import DAY, Block, Column, earlier, seconds_of
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Positions, counted

_NO_PRICE = re.compile(
    r"(?i)(?<![a-z])(?:volumen?|vol|change|turnover|dividends|splits|trades|open.?int(?:erest)?"
    r"|market.?cap)(?![a-z])"
)
_HIGH, _LOW = (re.compile(rf"(?i)(?<![a-z]){word}(?![a-z])") for word in ("high", "low"))
_CLOSING_PRICE = re.compile(r"(?i)^(?:close|last|price)\b")
_HOLIDAY_ROWS, _HOLIDAY_DAYS = 5, 12  # the longest that markets close for
_IsLong = Callable[[Positions, Positions, Positions], Mask]


def check_steps(blocks: list[Block], options: ReadOptions) -> None:
    """Refuse steps that change within a block, unless weights allow for that, or differ."""
    clocks = [calendar.times_of(each.index) for each in blocks]
    for block, clock in zip(blocks, clocks, strict=True):
        change = "" if clock is None or options.weight_column else calendar.step_change(clock)
        if change:
            raise InputError(f"{block.columns[0].source}: {change}.")
    dated = [each for each in clocks if len(blocks) > 1 and each is not None and len(each) > 9]
    steps = {int(np.median(np.diff(seconds_of(each)))) for each in dated} - {0}
    if len(steps) > 1 and max(steps) <= DAY and not options.incomplete:
        raise InputError(f"the files' steps differ; {resampling_advice(steps)}.")


def resampled(block: Block, step: str, *, are_prices: bool) -> Block:
    """Average the rows in each step of the clock, take their last price, and add their weights.

    A step that rows of less than a day do not cover is a missing value.
    """
    length, seconds = (
        int(calendar.duration(step, "`step`").total_seconds()),
        seconds_of(block.index),
    )
    wall = calendar.wall_clock(pd.Series(index=block.index), utc=False).to_numpy().view(np.int64)
    lasting = np.maximum(calendar.step_lengths(wall), 1)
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
    return Block(earlier(block.index[firsts], since[firsts]), columns)


def handle_gaps(
    block: Block, incomplete: str | None, keep_gaps: bool, notes: list[str]
) -> tuple[Block, Positions]:
    """The block, with its missing values refused or filled, and the rows to keep."""
    if incomplete is None:
        _refuse_gaps(block, keep_gaps)
        return block, np.arange(len(block.index))
    if incomplete == "fill":
        before, is_long = (~_known(block)).sum(), _long_spans(block)
        block = Block(block.index, [_filled(each, is_long) for each in block.columns])
        filled = before - (~_known(block)).sum()
        notes += [f"filled {filled:,} missing from the row before"] if filled else []
    whole, costly = _known(block).all(axis=1), _costly(block)
    if not whole.any():
        cause = costly or "the columns have their values at different times, or too few"
        raise InputError(f"{block.columns[0].source}: no row is complete: {cause}.")
    if not whole.all():
        why = ", in gaps too long or too early to fill" * (incomplete == "fill")
        notes.append(f"dropped {(~whole).sum():,} of {whole.size:,} rows as incomplete{why}")
    notes += [costly] if costly else []
    return block, np.flatnonzero(whole)


def _refuse_gaps(block: Block, keep_gaps: bool) -> None:
    for column in block.columns:
        may_lack = keep_gaps and not column.is_weight
        wrong = np.isinf(column.values) if may_lack else ~np.isfinite(column.values)
        if wrong.any():
            row = wrong.argmax()
            state = "missing" if np.isnan(column.values[row]) else "infinite"
            advice = 'Fix it, or pass `incomplete="drop"` or `incomplete="fill"`'
            advice = f"The {costly}" if (costly := _costly(block)) else advice
            raise InputError(f"{block.where(row, column)}: the value is {state}. {advice}.")


def _known(block: Block) -> Mask:
    return np.stack([np.isfinite(each.values) for each in block.columns]).T


def _costly(block: Block) -> str:
    data = Block(block.index, [each for each in block.columns if not each.is_weight])
    return costly_columns(_known(data), [each.name for each in data.columns], "rows")


def _long_spans(block: Block) -> _IsLong:
    """The test of whether it is too far from one row to another, with so many missing between."""
    seconds = seconds_of(block.index) if has_times(block.index) else np.zeros(len(block.index))
    steps = np.diff(np.unique(seconds)).astype(np.float64)
    step = float(np.median(steps)) if len(steps) else DAY
    most = _HOLIDAY_ROWS if step > DAY / 2 else np.clip(DAY / 4 // step, 1, 12)
    reach = max(_HOLIDAY_DAYS * DAY, 3.5 * step)
    return lambda first, last, missing: (missing > most) | (seconds[last] - seconds[first] > reach)


def _filled(column: Column, is_long: _IsLong) -> Column:
    rows, is_known = np.arange(len(column.values)), np.isfinite(column.values)
    known = np.maximum.accumulate(np.where(is_known, rows, 0))
    lasts = known.searchsorted(known, "right") - 1
    sources = np.where(is_long(known, lasts, lasts - known), rows, known)
    return replace(column, values=column.values[sources])


def check_prices(block: Block, options: ReadOptions) -> None:
    """Refuse volumes, highs and the like among prices, unless the user asked for them by name."""
    names = [each.name for each in block.columns if not each.is_weight]
    for kind in (_NO_PRICE, *([_HIGH] if any(map(_LOW.search, names)) else [])):
        if not any(map(kind.search, options.columns)):
            for name in filter(kind.search, names):
                found = filter(None, map(_CLOSING_PRICE.search, names))
                advice = next((f'`columns="{each[0]}*"`' for each in found), "`columns`")
                raise InputError(
                    f'{block.columns[0].source}: "{name}" would be taken for an asset\'s price. '
                    f"Choose the prices with {advice}."
                )


def to_returns(block: Block, rows: Positions, horizon: int, notes: list[str]) -> Block:
    """Turn the prices at `rows` into simple returns over `horizon` rows, each dated at its end.

    The returns overlap. Those that span a long gap are left out.
    """
    gaps = np.append(0, _long_spans(block)(rows[:-1], rows[1:], np.diff(rows) - 1).cumsum())
    block, unbroken = block.take(rows), np.flatnonzero(gaps[horizon:] == gaps[:-horizon])
    if not len(unbroken):
        raise InputError(
            f"{block.columns[0].source}: `horizon={horizon}` needs more than {horizon} rows of "
            f"prices without a long gap, but there are {np.bincount(gaps).max()}."
        )
    columns = []
    for column in block.columns:
        values = column.values[horizon:]
        if not column.is_weight:
            for row in np.flatnonzero(column.values <= 0)[:1]:
                raise InputError(
                    f"{block.where(row, column)}: {column.values[row]:g} is not a positive price. "
                    "Fix the cell, or pass `missing_value` or `columns`."
                )
            with np.errstate(over="ignore"):
                values = values / column.values[:-horizon] - 1
        columns.append(replace(column, values=values, lines=column.lines[horizon:]))
    notes.append(f"prices turned into returns over {counted(horizon, 'row')}")
    if gaps[-1]:
        count, end = len(rows) - horizon - len(unbroken), block.index[int(gaps.searchsorted(1))]
        notes.append(f"left out {counted(count, 'return')} across long gaps, the first up to {end}")
    return Block(block.index[horizon:], columns).take(unbroken)
