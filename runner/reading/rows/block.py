"""Columns of numbers that share their rows, and remember where each number came from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from runner.reading.spelling import Positions


@dataclass(frozen=True)
class Column:
    name: str
    values: NDArray[np.float64]
    source: str
    lines: Positions
    """0 where the file has no line for the row."""
    is_weight: bool = False


@dataclass(frozen=True)
class Block:
    index: "pd.Index[Any]"
    columns: list[Column]

    def take(self, rows: Positions) -> "Block":
        if len(rows) == len(self.index) and (np.diff(rows) == 1).all():
            return self
        return Block(self.index[rows], self.spread(rows))

    def spread(self, rows: Positions) -> list[Column]:
        """The columns at `rows`, with a missing value for each -1."""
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
        line = column.lines[row]
        place = f"line {line}" if line else f"no line for {self.index[int(row)]}"
        return f'{column.source}, {place}, column "{column.name}"'
