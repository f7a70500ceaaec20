"""Turn percent into fractions, and prices into returns."""

import re
import warnings
from dataclasses import replace

import numpy as np

from methods import InputError
from methods.errors import SelectionWarning
from runner.reading.rows.block import Block

_NO_CLOSING_PRICE = re.compile(r"(?i)\b(?:volume\b|vol\.|change\b)")


def from_percent(block: Block) -> Block:
    return Block(
        block.index,
        [c if c.is_weight else replace(c, values=c.values / 100) for c in block.columns],
    )


def to_returns(block: Block, horizon: int) -> Block:
    """Simple, overlapping returns over `horizon` rows. Each belongs to the row where it ends."""
    if len(block.index) <= horizon:
        raise InputError(
            f"{block.columns[0].source}: --horizon {horizon} needs more than {horizon} rows of "
            f"prices, but there are {len(block.index)}."
        )
    if odd := [each.name for each in block.columns if _NO_CLOSING_PRICE.search(each.name)]:
        warnings.warn(
            f'"{odd[-1]}" is taken for an asset\'s price too. If it is none, choose the closing '
            'prices, as in --columns "Close*".',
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
                    "Fix the cell, or pass --missing-value or --columns."
                )
            with np.errstate(over="ignore"):
                values = values / column.values[:-horizon] - 1
        columns.append(replace(column, values=values, lines=column.lines[horizon:]))
    return Block(block.index[horizon:], columns)
