"""From one file's cells to its block of numbers, whether the file is wide or long."""

from dataclasses import replace

import numpy as np
import pandas as pd

from methods import InputError
from runner.reading.cells.columns import data_columns, read_columns
from runner.reading.cells.labels import Labels, find_labels
from runner.reading.formats.grid import Cells, plain
from runner.reading.limits import check_limit
from runner.reading.options import ReadOptions
from runner.reading.repeats import explain_repeats
from runner.reading.rows.block import Block, Column
from runner.reading.rows.joining import join
from runner.reading.rows.ordering import find_zone, in_time
from runner.reading.spelling import Positions, matches
from runner.reading.wishes import Wishes


def read_wide(cells: Cells, wishes: Wishes, prefix: str) -> Block | None:
    """A row per line. None if no column of this file is wanted."""
    options = wishes.options
    weights = []
    if options.weight_column:
        name = options.weight_column.removeprefix(prefix)
        if not prefix or plain(name) in map(plain, cells.names):
            weights = [cells.find(name, "--weight-column")]
    labels = find_labels(cells, set(weights), options)
    free = [n for n in range(len(cells.names)) if n not in (*labels.columns, *weights)]
    wanted = [free[n] for n in wishes.choose([cells.name(each) for each in free], prefix)]
    chosen = data_columns(cells, wanted, labels, options)
    if not chosen and (wanted or not free):
        raise InputError(f"{cells.source} has no column of numbers. Check --separator.")
    if not chosen + weights:
        return None
    columns = read_columns(cells, chosen + weights, free, options)
    columns[len(chosen) :] = [replace(each, is_weight=True) for each in columns[len(chosen) :]]
    block = _labelled(cells, labels, columns, None, options)
    explain_repeats(cells, labels, columns, block, options)
    return block


def read_long(cells: Cells, wishes: Wishes, prefix: str, series_column: str) -> Block | None:
    """A column per series, from a line per time and series."""
    options = wishes.options
    series = cells.find(series_column, "--series-column")
    named = [cells.find(options.value_column, "--value-column")] if options.value_column else []
    labels = find_labels(cells, {series, *named}, options)
    free = [n for n in range(len(cells.names)) if n not in (*labels.columns, series)]
    chosen = data_columns(cells, named or free, labels, options)
    if len(chosen) != 1:
        listed = ", ".join(cells.name(each) for each in chosen[:30]) or "none has numbers"
        raise InputError(
            f"{cells.source}: name the column of values with --value-column: {listed}."
        )
    if (unnamed := matches(cells.texts(series), "")).any():
        raise cells.error(unnamed.argmax(), series, "names no series. Fix the cell.")
    codes, names = pd.factorize(cells.texts(series).to_pandas())
    check_limit(cells.source, "columns", len(names))
    (values,) = read_columns(cells, chosen, free, options)
    cells.notes.append(f'"{values.name}" by "{cells.name(series)}"')
    groups = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    blocks = []
    for number in wishes.choose(list(names), prefix):
        rows = groups[number]
        column = Column(names[number], values.values[rows], cells.source, cells.lines[rows])
        blocks.append(_labelled(cells, labels, [column], rows, options))
    return join(blocks) if blocks else None


def _labelled(
    cells: Cells,
    labels: Labels,
    columns: list[Column],
    rows: Positions | None,
    options: ReadOptions,
) -> Block:
    part = slice(None) if rows is None else rows
    if times := labels.times:
        zones = find_zone(times, cells.names[labels.columns[0]], options.time_zone)
        cells.notes.extend([f"time zone {zones[1]}"] if zones[1] else [])
        offsets = None if times.offsets is None else times.offsets[part]
        block = in_time(replace(times, wall=times.wall[part], offsets=offsets), columns, zones)
        if not len(block.index):
            raise InputError(f"{cells.source} has no rows of data.")
        if (np.diff(block.columns[0].lines) < 0).any():
            cells.notes.append("sorted oldest first")
        return block
    if labels.texts is not None:
        return Block(labels.texts[part], columns)
    return Block(pd.RangeIndex(len(columns[0].values)), columns)
