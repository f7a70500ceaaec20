"""Decide which columns are data, and read them."""

from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from methods import InputError
from runner.files.reading.cells.column_choice import exact_names
from runner.files.reading.cells.labels import Labels
from runner.files.reading.cells.numbers import counts_rows, decimal_mark, has_numbers, read_numbers
from runner.files.reading.cells.numeric_times import is_numeric_time
from runner.files.reading.formats.grid import Cells, plain
from runner.files.reading.options import ReadOptions
from runner.files.reading.rows.block import Column
from runner.files.reading.spelling import CALENDAR_HEADING, all_match

_MANY_CELLS = 20_000_000  # from which it is worth the time to hand memory back early


def data_columns(
    cells: Cells, candidates: Sequence[int], labels: Labels, options: ReadOptions
) -> tuple[list[int], list[int]]:
    """Return the `candidates` that are data, and those that count the rows.

    Data are numbers, but no calendar columns, and no counters unless there is nothing else.
    """
    named, has_clock = exact_names(options.columns), labels.times or options.start
    kept, left_out = [], dict[str, list[str]]()
    for column in candidates:
        name = cells.name(column)
        if not has_numbers(cells, column, options):
            if plain(name) in named:
                raise cells.error(0, column, "is not a number, nor is any cell below it.")
            if cells.names[column] or not all_match(cells.texts(column), ""):
                left_out.setdefault("no numbers", []).append(name)
        elif has_clock and plain(name) not in named and _is_calendar(cells, column):
            left_out.setdefault("calendar", []).append(name)
        else:
            kept.append(column)
    counters = [n for n in kept if plain(cells.name(n)) not in named and counts_rows(cells, n)]
    counters = counters if len(counters) < len(kept) else []
    left_out |= {"row counter": list(map(cells.name, counters))} if counters else {}
    for reason, names in left_out.items():
        listed = ", ".join(f'"{name}"' for name in names[:5])
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        cells.notes.append(f"left out {listed}{more} ({reason})")
    return [each for each in kept if each not in counters], counters


def _is_calendar(cells: Cells, column: int) -> bool:
    name = cells.names[column]
    if column == 0 and not name:  # row numbers, as pandas and R write them
        return all_match(cells.texts(column), r"\d+")
    if not CALENDAR_HEADING.fullmatch(name):
        return is_numeric_time(cells, column)
    pattern = r"\d{4}" if plain(name) == "year" else r"[0-3]?\d?\d"
    return all_match(cells.texts(column), pattern + r"(?:\.0)?")


def read_columns(
    cells: Cells, columns: Sequence[int], others: Sequence[int], options: ReadOptions
) -> list[Column]:
    """Read `columns` as numbers, and free their text in `cells`.

    `others` are further columns that may show which decimal mark the file uses.
    """
    for name, count in Counter(cells.name(each) for each in columns).items():
        if count > 1:
            raise InputError(f'{cells.source}: two columns are named "{name}". Rename one.')
    mark = decimal_mark(cells, columns, others, options)
    cells.notes.extend(["decimal comma"] if mark == "," else [])
    read = []
    for column in columns:
        values = read_numbers(cells, column, mark, options)
        read.append(Column(cells.name(column), values, cells.source, cells.lines))
        cells.columns[column] = None
        if len(cells.lines) * len(columns) > _MANY_CELLS:
            pa.default_memory_pool().release_unused()
    return read
