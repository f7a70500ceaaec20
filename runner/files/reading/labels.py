"""Find the columns that say which row is which: by time, or else by a label."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from runner.files.reading import spelling, times
from runner.files.reading.clock import find_zones
from runner.files.reading.columns import exact_names, has_numbers
from runner.files.reading.grid import Cells, plain
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Texts, are_missing, literal, matches
from runner.files.reading.times import Spans, Times


@dataclass(frozen=True)
class Labels:
    """The columns that identify the rows, and the times or texts read from them."""

    columns: tuple[int, ...] = ()
    times: Times | None = None
    texts: "pd.Index[str] | None" = None


def find_labels(cells: Cells, reserved: set[int], options: ReadOptions) -> Labels:
    """Find and read the rows' times or labels.

    `reserved` are the columns that the user has given another role.
    """
    skipped = exact_names(options.skip_columns)
    free = [n for n in range(len(cells.names)) if n not in reserved]
    named = [cells.find(name, "time_column") for name in options.time_column]
    candidates = named[:1] or free
    column = next((each for each in candidates if cells.mostly_text(each, spelling.TIME)), None)
    if column is None and not named and (parts := times.date_parts(cells)):
        cells.notes.append(f"times from {', '.join(parts)}")
        return Labels(tuple(parts.values()), times.from_parts(cells, parts))
    if column is None:
        numeric = (
            each for each in candidates if times.is_numeric_time(cells, each, named=bool(named))
        )
        column = next(numeric, None)
    if column is None:
        return _text_labels(cells, named, free, options)
    others = [each for each in free if plain(cells.names[each]) not in skipped]
    return _time_labels(cells, column, named[1:], others, options)


def _time_labels(
    cells: Cells, column: int, named_hours: list[int], free: list[int], options: ReadOptions
) -> Labels:
    found = cells.columns[column]
    if pa.types.is_timestamp(found.type) and found.type.tz and not found.null_count:
        index = pd.DatetimeIndex(found.to_pandas()).as_unit("us")
        wall = index.tz_localize(None).to_numpy()
        dated = Times(wall, wall - index.tz_convert(None).to_numpy(), index.tz)
        cells.notes.append(f'times from "{cells.name(column)}"')
        return Labels((column,), dated)
    hour_columns = named_hours or times.find_time_of_day(cells, column, free)
    hours, ends = times.read_time_of_day(cells, hour_columns[0]) if hour_columns else (None, None)
    if counted := times.from_epoch(cells, column):
        dated = counted if hours is None else Times(counted.wall + hours)
    else:
        dated = times.read_times(cells, column, hours, options)
    columns = (column, *hour_columns)
    others = [each for each in free if hour_columns and each not in columns]
    part = times.find_part_of_hour(cells, dated.wall, others)
    if hours is not None and ends is not None:
        zone, _ = find_zones(dated, cells.names[column], options.time_zone)
        dated = _since_midnight(cells, dated, hours, ends, zone)
    if part:
        columns, dated = (*columns, part[0]), replace(dated, wall=dated.wall + part[1])
    names = " and ".join(f'"{cells.name(each)}"' for each in columns)
    cells.notes.append(f"times from {names}" + (", counted from an epoch" if counted else ""))
    return Labels(columns, dated)


def _since_midnight(cells: Cells, dated: Times, hours: Spans, ends: Spans, zone: Any) -> Times:
    """Date numbered steps by the time since midnight, on days whose numbers do not end at 24 h."""
    if zone is None:
        if ends.max() > np.timedelta64(24, "h"):
            cells.notes.append("a day's 25th hour dated as its last step")
        return dated
    days = pd.DatetimeIndex(dated.wall - hours)
    midnights = days.tz_localize(zone, np.ones(len(days), bool), "shift_forward")
    elapsed = (midnights + (ends - ends.min())).tz_localize(None)
    by_clock = pd.Series(ends).groupby(days).transform("max") == pd.Timedelta(days=1)
    return replace(dated, wall=np.where(by_clock, dated.wall, elapsed))


def _text_labels(cells: Cells, named: list[int], free: list[int], options: ReadOptions) -> Labels:
    used = (each for each in free if not _is_empty(cells.texts(each)))
    column = named[0] if named else next(used, None)
    if column is None or not (named or _has_labels(cells, column, options)):
        return Labels()
    name = cells.name(column)
    promises_times = not named and (
        spelling.TIME_HEADING.fullmatch(name) or spelling.DATE_HEADING.search(name)
    )
    if options.prices and promises_times and not has_numbers(cells, column, options):
        problem = (
            "is not understood as a date, so the order of the prices is unknown. Write dates as "
            f"2024-01-31, or pass `time_column={literal(name)}` if the oldest row comes first."
        )
        raise cells.error(0, column, problem)
    texts = pd.Index(cells.texts(column).to_pandas()).rename(None)
    if texts.has_duplicates and not (named or options.series_column):
        cells.notes.append(f'left out "{name}" (labels that repeat)')
        return Labels((column,))
    cells.notes.append(f'labels from "{name}", in file order')
    return Labels((column,), texts=texts)


def _is_empty(texts: Texts) -> bool:
    return all(are_missing(part).all() for part in (texts[:20], texts))


def _has_labels(cells: Cells, column: int, options: ReadOptions) -> bool:
    if not has_numbers(cells, column, options):
        return True
    name = cells.names[column]
    if len(cells.names) == 1 or not spelling.LABEL_HEADING.fullmatch(name):
        return False
    is_measured = not name and matches(cells.texts(column), r"-?\d*[.,]\d*[1-9]\d*").any()
    return not is_measured
