"""Refuse, drop or fill the rows that lack a value."""

from dataclasses import replace

import numpy as np

from methods import InputError
from runner.reading.rows.block import Block, Column


def complete(block: Block, incomplete: str | None, keep_gaps: bool, notes: list[str]) -> Block:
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
            "--skip-columns leaves it out."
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
                "--incomplete drop or --incomplete fill."
            )


def _count_gaps(block: Block) -> int:
    return sum(int((~np.isfinite(each.values)).sum()) for each in block.columns)


def _filled(column: Column) -> Column:
    known = np.where(np.isfinite(column.values), np.arange(len(column.values)), 0)
    return replace(column, values=column.values[np.maximum.accumulate(known)])
