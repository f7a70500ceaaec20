"""Times may repeat, but not where that would mix up series or give false returns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError
from runner.reading.cells.labels import Labels
from runner.reading.formats.grid import Cells, plain
from runner.reading.options import ReadOptions
from runner.reading.rows.block import Block, Column
from runner.reading.rows.joining import first_repeat
from runner.reading.wishes import named_outright


def explain_repeats(
    cells: Cells, labels: Labels, columns: list[Column], block: Block, options: ReadOptions
) -> None:
    """`columns` are those that were read, in the order of the file."""
    if not labels.times or (row := first_repeat(block)) is None:
        return
    start = f"{cells.source}, line {block.columns[0].lines[row]}: {block.index[row]} is there twice"
    times = pd.Series(labels.times.wall)
    skipped = named_outright(options.skip_columns)
    lines_a_time = times.value_counts()
    is_usual = 4 * lines_a_time[lines_a_time > 1].sum() > len(times) + 4
    for name, marks in _possible_series(cells, labels, columns) if is_usual else ():
        pairs = pd.DataFrame({"time": times, "series": marks})
        count = pairs["series"].nunique()
        is_few = 2 * count <= len(pairs) and count <= 3 * lines_a_time.max()
        if is_few and not pairs.duplicated().any() and plain(name) not in skipped:
            raise InputError(
                f'{start}. For long format, pass --series-column "{name}". To pool the series as '
                f'rows, pass --skip-columns "{name}".'
            )
    if options.prices:
        raise InputError(f"{start}, so the prices have no order. Pass --series-column, or fix it.")
    cells.notes.append(f"some times repeat, first {block.index[row]}")


def _possible_series(
    cells: Cells, labels: Labels, columns: list[Column]
) -> Iterator[tuple[str, Any]]:
    """A series may be named by text, or by a whole number."""
    for column, found in enumerate(cells.columns):
        if found is not None and column not in labels.columns:
            yield cells.name(column), cells.texts(column).to_pandas()
    for each in columns:
        if len(columns) > 1 and np.array_equal(each.values, each.values.round()):
            yield each.name, each.values
