"""From one file's cells to its block of numbers, whether the file is wide or long."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError
from runner.files.reading.cells.column_choice import ColumnChoice, exact_names
from runner.files.reading.cells.columns import data_columns, read_columns
from runner.files.reading.cells.labels import Labels, find_labels
from runner.files.reading.formats.grid import Cells, check_limit, plain
from runner.files.reading.options import ReadOptions
from runner.files.reading.rows.block import Block, Column, find_zone, find_zones, index_by_time
from runner.files.reading.rows.clock import as_starts, in_one_year, with_clock, with_late_midnights
from runner.files.reading.rows.joining import first_repeat, join
from runner.files.reading.spelling import END_HEADING, Positions, literal, matches

MOVES = (
    "sorted oldest first",
    "months of different years dated in one",
    "left out the empty hour that the clocks skip",
)
"""The notes which say that rows are no longer where the file has them."""


def read_wide(cells: Cells, choice: ColumnChoice, prefix: str) -> Block | None:
    """Read a file that has a column per series. Return None if none of them is wanted."""
    options = choice.options
    weights = []
    if options.weight_column:
        name = options.weight_column.removeprefix(prefix)
        if not prefix or plain(name) in map(plain, cells.names):
            weights = [cells.find(name, "weight_column")]
    labels = find_labels(cells, set(weights), options)
    free = [n for n in range(len(cells.names)) if n not in (*labels.columns, *weights)]
    wanted = [free[n] for n in choice.choose([cells.name(each) for each in free], prefix)]
    chosen, counters = data_columns(cells, wanted, labels, options)
    for counter in counters if labels.times is None and labels.texts is None else ():
        if (texts := pd.Index(cells.texts(counter).to_pandas()).rename(None)).is_unique:
            cells.notes.append(f'labels from "{cells.name(counter)}", in file order')
            labels = Labels((counter,), texts=texts)
            break
    if not chosen and (wanted or not free):
        raise InputError(f"{cells.source} has no column of numbers. Check `separator`.")
    if not chosen + weights:
        return None
    columns = read_columns(cells, chosen + weights, free, options)
    columns[len(chosen) :] = [replace(each, is_weight=True) for each in columns[len(chosen) :]]
    block = _indexed_block(cells, labels, columns, None, options)
    _check_repeated_times(cells, labels, columns, block, options)
    return block


def read_long(cells: Cells, choice: ColumnChoice, prefix: str, series_column: str) -> Block | None:
    """Read a file that has a line per time and series. Return None if no series is wanted."""
    options = choice.options
    series = cells.find(series_column, "series_column")
    named = [cells.find(options.value_column, "value_column")] if options.value_column else []
    labels = find_labels(cells, {series, *named}, options)
    free = [n for n in range(len(cells.names)) if n not in (*labels.columns, series)]
    chosen, _ = data_columns(cells, named or free, labels, options)
    if len(chosen) != 1:
        listed = ", ".join(cells.name(each) for each in chosen[:30]) or "none has numbers"
        raise InputError(
            f"{cells.source}: name the column of values with `value_column`: {listed}."
        )
    if (unnamed := matches(cells.texts(series), "")).any():
        raise cells.error(unnamed.argmax(), series, "names no series. Fix the cell.")
    codes, names = pd.factorize(cells.texts(series).to_pandas())
    check_limit(cells.source, "columns", len(names))
    (values,) = read_columns(cells, chosen, free, options)
    cells.notes.append(f'"{values.name}" by "{cells.name(series)}"')
    groups = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    blocks = []
    for number in choice.choose(list(names), prefix):
        rows = groups[number]
        column = Column(names[number], values.values[rows], cells.source, cells.lines[rows])
        blocks.append(_indexed_block(cells, labels, [column], rows, options))
    return join(blocks) if blocks else None


def _indexed_block(
    cells: Cells,
    labels: Labels,
    columns: list[Column],
    rows: Positions | None,
    options: ReadOptions,
) -> Block:
    """Make a block of `columns`, indexed by the times or labels at `rows` (None for all)."""
    part = slice(None) if rows is None else rows
    if (times := labels.times) is None:
        index = (
            pd.RangeIndex(len(columns[0].values)) if labels.texts is None else labels.texts[part]
        )
        if options.start and options.step:
            cells.notes.append(f"times in steps of {options.step} from {options.start}")
            zone = find_zone(options.time_zone)
            return with_clock(Block(index, columns), options.start, options.step, zone)
        if options.step or options.times_are_ends:
            raise InputError(f"{cells.source} has no times. Give it some with `start` and `step`.")
        return Block(index, columns)
    if options.start:
        raise InputError(f"{cells.source} has times of its own, so `start` does not apply.")
    zones = find_zones(times, cells.names[labels.columns[0]], options.time_zone)
    cells.notes.extend([f"time zone {zones[1]}"] if zones[1] else [])
    offsets = None if times.offsets is None else times.offsets[part]
    typical = in_one_year(wall := with_late_midnights(times.wall[part]))
    wall = wall if typical is None else typical
    block = index_by_time(replace(times, wall=wall, offsets=offsets), columns, zones)
    if not len(block.index):
        raise InputError(f"{cells.source} has no rows of data.")
    is_sorted = (np.diff(block.columns[0].lines) < 0).any()
    cells.notes.extend(
        compress(MOVES, (is_sorted, typical is not None, len(block.index) < len(wall)))
    )
    if cells.has_starts:
        return block
    is_headed = any(END_HEADING.fullmatch(cells.names[each]) for each in labels.columns)
    return as_starts(block, options.times_are_ends, is_headed and not options.prices, cells.notes)


def _check_repeated_times(
    cells: Cells, labels: Labels, columns: list[Column], block: Block, options: ReadOptions
) -> None:
    """Note repeated times, or refuse them if they suggest long format or the values are prices.

    `columns` are those that were read, with their rows in the order of the file.
    """
    if not labels.times or (row := first_repeat(block)) is None:
        return
    start = f"{cells.source}, line {block.columns[0].lines[row]}: {block.index[row]} is there twice"
    times = pd.Series(labels.times.wall)
    skipped = exact_names(options.skip_columns)
    lines_a_time = times.value_counts()
    is_usual = 4 * lines_a_time[lines_a_time > 1].sum() > len(times) + 4
    for name, marks in _possible_series(cells, labels, columns) if is_usual else ():
        pairs = pd.DataFrame({"time": times, "series": marks})
        count = pairs["series"].nunique()
        is_few = 2 * count <= len(pairs) and count <= 3 * lines_a_time.max()
        if is_few and not pairs.duplicated().any() and plain(name) not in skipped:
            values = [each.name for each in columns if each.name != name]
            both = f" and `value_column={literal(values[0])}`" if len(values) == 1 else ""
            raise InputError(
                f"{start}. For long format, pass `series_column={literal(name)}`{both}. To pool "
                f"the series as rows, pass `skip_columns={literal(name)}`."
            )
    if options.prices:
        raise InputError(f"{start}, so the prices have no order. Pass `series_column`, or fix it.")
    cells.notes.append(f"some times repeat, first {block.index[row]}")


def _possible_series(
    cells: Cells, labels: Labels, columns: list[Column]
) -> Iterator[tuple[str, Any]]:
    """Yield the name and cells of each column that could name a series: text or whole numbers."""
    for column, found in enumerate(cells.columns):
        if found is not None and column not in labels.columns:
            yield cells.name(column), cells.texts(column).to_pandas()
    for each in columns:
        if len(columns) > 1 and np.array_equal(each.values, each.values.round()):
            yield each.name, each.values
