"""Read a scenario set that the user already has."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from methods import InputError
from runner.reading.cells.numbers import decimal_mark, read_numbers
from runner.reading.cells.times import read_times
from runner.reading.formats.grid import Cells, plain
from runner.reading.formats.opening import read_cells
from runner.reading.options import ReadOptions
from runner.reading.spelling import NUMBER, TIME, all_match, is_value, matches


def read_scenarios(path: Path, options: ReadOptions | None = None) -> tuple[list[str], list[float]]:
    """The labels in the first column, and their probabilities: equal, if no column gives them.

    Of `options`, only the order of day and month applies.
    """
    options = ReadOptions(date_order=options.date_order if options else None)
    cells = _cells(path, options)
    names = [plain(name) for name in cells.names]
    labels = _labels(cells, options)
    rows = np.arange(len(labels))
    if "time" in names[1:]:  # a line for each step of a period
        rows = rows[~pd.Index(labels).duplicated()]
    if names[1:] in ([], ["time"]):
        return [labels[row] for row in rows], [1 / len(rows)] * len(rows)
    if "probability" not in names:
        raise InputError(f'{path} has no column named "probability".')
    shares = _probabilities(cells, names.index("probability"), options)
    return [labels[row] for row in rows], shares[rows].tolist()


def _cells(path: Path, options: ReadOptions) -> Cells:
    """A list of names has no numbers by which to find the table, so it must start the file."""
    try:
        return read_cells(path, options)
    except InputError:
        cells = read_cells(path, options.model_copy(update={"header_line": 1}))
    if any(map(is_value, cells.names[:2])):
        raise InputError(f"{path}, line 1: add the column names scenario and probability.")
    return cells


def _labels(cells: Cells, options: ReadOptions) -> list[str]:
    texts = cells.texts(0)
    is_iso = all_match(texts, r"\d{4}-\d\d-\d\d(?:[ T][-+:.\dZ]+)?")
    if not all_match(texts, TIME) or (is_iso and not all_match(texts, ".* 00:00:00")):
        return [each.removeprefix("'") for each in texts.to_pylist()]
    times = read_times(cells, 0, None, options)
    wall = pd.DatetimeIndex(times.wall)
    if times.offsets is None:
        return list(wall.astype(str))
    return list((wall - times.offsets).tz_localize("UTC").astype(str))


def _probabilities(cells: Cells, column: int, options: ReadOptions) -> NDArray[np.float64]:
    texts = cells.texts(column)
    for line in cells.lines[~matches(texts, NUMBER) | matches(texts, "(?i).*inf.*")][:1]:
        raise InputError(f"{cells.source}, line {line}: the probability is not a number.")
    shares = read_numbers(cells, column, decimal_mark(cells, [column], [], options), options)
    return shares / 100 if matches(texts, ".*%").any() else shares
