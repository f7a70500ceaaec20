"""Refuse, drop or fill missing values, and turn percent into fractions and prices into returns."""

import re
import warnings
from dataclasses import replace

import numpy as np

from methods import InputError
from methods.errors import SelectionWarning
from runner.files.reading.rows.block import Block, Column
from runner.files.reading.spelling import literal

_NO_CLOSING_PRICE = re.compile(r"(?i)\b(?:volume\b|vol\.|change\b)")


def handle_gaps(block: Block, incomplete: str | None, keep_gaps: bool, notes: list[str]) -> Block:
    """Return the block with its missing values refused, dropped or filled, as `incomplete` says."""
    if incomplete is None:
        _refuse_gaps(block, keep_gaps)
        return block
    if incomplete == "fill":
        before = _count_gaps(block)
        block = Block(block.index, list(map(_filled, block.columns)))
        filled = before - _count_gaps(block)
        notes += [f"filled {filled:,} missing from the row before"] if filled else []
    whole = np.logical_and.reduce([np.isfinite(each.values) for each in block.columns])
    if not whole.any():
        worst = min(block.columns, key=lambda each: np.isfinite(each.values).sum())
        raise InputError(
            f'{worst.source}: no row is complete. Column "{worst.name}" lacks the most values; '
            f"`skip_columns={literal(worst.name)}` leaves it out."
        )
    if not whole.all():
        notes.append(f"dropped {(~whole).sum():,} of {len(whole):,} rows as incomplete")
    return block.take(np.flatnonzero(whole))


def _refuse_gaps(block: Block, keep_gaps: bool) -> None:
    for column in block.columns:
        may_lack = keep_gaps and not column.is_weight
        wrong = np.isinf(column.values) if may_lack else ~np.isfinite(column.values)
        if wrong.any():
            row = wrong.argmax()
            state = "missing" if np.isnan(column.values[row]) else "infinite"
            raise InputError(
                f"{block.where(row, column)}: the value is {state}. Fix it, or pass "
                '`incomplete="drop"` or `incomplete="fill"`.'
            )


def _count_gaps(block: Block) -> int:
    return sum(int((~np.isfinite(each.values)).sum()) for each in block.columns)


def _filled(column: Column) -> Column:
    known = np.where(np.isfinite(column.values), np.arange(len(column.values)), 0)
    return replace(column, values=column.values[np.maximum.accumulate(known)])


def from_percent(block: Block) -> Block:
    return Block(
        block.index,
        [c if c.is_weight else replace(c, values=c.values / 100) for c in block.columns],
    )


def to_returns(block: Block, horizon: int) -> Block:
    """Turn prices into simple, overlapping returns over `horizon` rows, each dated at its end."""
    if len(block.index) <= horizon:
        raise InputError(
            f"{block.columns[0].source}: `horizon={horizon}` needs more than {horizon} rows of "
            f"prices, but there are {len(block.index)}."
        )
    if odd := [each.name for each in block.columns if _NO_CLOSING_PRICE.search(each.name)]:
        warnings.warn(
            f'"{odd[-1]}" is taken for an asset\'s price too. If it is none, choose the closing '
            'prices, as in `columns="Close*"`.',
            SelectionWarning,
            stacklevel=2,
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
    return Block(block.index[horizon:], columns)
