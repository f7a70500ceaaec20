"""Turn percent into fractions, and prices into returns."""

from dataclasses import replace

import numpy as np

from methods import InputError
from runner.reading.rows.block import Block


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
