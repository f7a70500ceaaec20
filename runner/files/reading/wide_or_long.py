"""From one file to its block of numbers, whether the file is wide or long."""

from dataclasses import replace
from itertools import chain, compress
from pathlib import Path

import numpy as np
import pandas as pd

from methods import InputError
from runner.files.reading import clock
from runner.files.reading.block import Block, Column, first_repeat, join
from runner.files.reading.columns import ColumnChoice, data_columns, exact_names, read_columns
from runner.files.reading.grid import Cells, check_limit, plain
from runner.files.reading.labels import Labels, find_labels
from runner.files.reading.opening import read_cells
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import END_HEADING, Positions, literal, matches

_Rows = Positions | slice
MOVES = (
    "sorted oldest first",
    "months of different years dated in one",
    "left out the empty hour that the clocks skip",
)
"""The notes which say that rows are no longer where the file has them."""


def read_block(path: Path, choice: ColumnChoice, prefix: str) -> tuple[Block | None, list[str]]:
    cells = read_cells(path, choice.options)
    series = choice.options.series_column
    block = _long(cells, choice, prefix, series) if series else _wide(cells, choice, prefix)
    return block, cells.notes if block else ["no column chosen"]


def _wide(cells: Cells, choice: ColumnChoice, prefix: str) -> Block | None:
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
    chosen, counters = data_columns(cells, wanted, bool(labels.times), options)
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
    block = _indexed_block(cells, labels, columns, slice(None), options)
    _check_repeated_times(cells, labels, columns, block, options)
    return block


def _long(cells: Cells, choice: ColumnChoice, prefix: str, series_column: str) -> Block | None:
    """Read a file that has a line per time and series. Return None if no series is wanted."""
    options = choice.options
    series = cells.find(series_column, "series_column")
    named = [cells.find(options.value_column, "value_column")] if options.value_column else []
    labels = find_labels(cells, {series, *named}, options)
    free = [n for n in range(len(cells.names)) if n not in (*labels.columns, series)]
    chosen, _ = data_columns(cells, named or free, bool(labels.times), options)
    if len(chosen) != 1:
        listed = ", ".join(cells.name(each) for each in chosen[:30]) or "none has numbers"
        raise InputError(
            f"{cells.source}: name the column of values with `value_column`: {listed}."
        )
    cells.refuse(matches(cells.texts(series), ""), series, "names no series. Fix the cell.")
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
    cells: Cells, labels: Labels, columns: list[Column], rows: _Rows, options: ReadOptions
) -> Block:
    """Make a block of `columns`, indexed by the times or labels at `rows`."""
    if (times := labels.times) is None:
        texts = labels.texts
        index = pd.RangeIndex(len(columns[0].values)) if texts is None else texts[rows]
        if options.start:
            cells.notes.append(f"times in steps of {options.step} from {options.start}")
            return clock.with_clock(Block(index, columns), texts, options)
        if options.step or options.times_are_ends:
            raise InputError(f"{cells.source} has no times. Give it some with `start` and `step`.")
        return Block(index, columns)
    if options.start:
        raise InputError(f"{cells.source} has times of its own, so `start` does not apply.")
    zones = clock.find_zones(times, cells.names[labels.columns[0]], options.time_zone)
    cells.notes.extend([f"time zone {zones[1]}"] if zones[1] else [])
    offsets = None if times.offsets is None else times.offsets[rows]
    typical = clock.in_one_year(wall := clock.with_late_midnights(times.wall[rows]))
    wall = wall if typical is None else typical
    block = clock.index_by_time(replace(times, wall=wall, offsets=offsets), columns, zones)
    if not len(block.index):
        raise InputError(f"{cells.source} has no rows of data.")
    is_sorted = (np.diff(block.columns[0].lines) < 0).any()
    moves = is_sorted, typical is not None, len(block.index) < len(wall)
    cells.notes.extend(compress(MOVES, moves))
    if cells.has_starts:
        return block
    is_headed = any(END_HEADING.fullmatch(cells.names[each]) for each in labels.columns)
    return clock.as_starts(
        block, options.times_are_ends, is_headed and not options.prices, cells.notes
    )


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
    # A column of text or of whole numbers could name the series.
    unread = [n for n, each in enumerate(cells.columns) if each is not None]
    texts = ((cells.name(n), cells.texts(n).to_pandas()) for n in unread if n not in labels.columns)
    whole = ((c.name, c.values) for c in columns if np.array_equal(c.values, c.values.round()))
    for name, marks in chain(texts, whole if len(columns) > 1 else ()) if is_usual else ():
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
