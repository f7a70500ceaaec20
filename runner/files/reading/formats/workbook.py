"""Excel workbooks."""

import re
import warnings
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import IO, Any

from methods import InputError
from methods.errors import unknown
from runner.files.reading.formats.grid import Batch, Cells, NoTableError, batch_of, grid_of, plain
from runner.files.reading.formats.layout import find_table
from runner.files.reading.options import ReadOptions


def read_workbook(source: str, file: IO[bytes], options: ReadOptions) -> Cells:
    """The table on the sheet that was asked for, or on the first sheet that has one."""
    from openpyxl import load_workbook  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            return _first_table(source, sheets, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(f"cannot read {source} as a workbook: {error}.") from None


def _first_table(source: str, sheets: list[Any], options: ReadOptions) -> Cells:
    errors = []
    for sheet in _candidates(source, sheets, options.sheet):
        try:
            cells = find_table(
                grid_of(source, _batches(source, sheet), is_delimited=False), options
            )
        except NoTableError as error:
            errors.append(error)
            continue
        others = f" of {len(sheets)} (see `sheet`)" if len(sheets) > 1 else ""
        cells.notes[:0] = f'sheet "{sheet.title}"{others}', cells.span
        return cells
    raise errors[0]


def _candidates(source: str, sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible")
    known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known |= {plain(sheet.title): sheet for sheet in sheets}
    if plain(wanted) not in known:
        raise InputError(f"{source}: {unknown('sheet', wanted, [each.title for each in sheets])}")
    return [known[plain(wanted)]]


def _batches(source: str, sheet: Any) -> Iterator[Batch]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows, line = sheet.iter_rows(values_only=True), 1
    while batch := [list(map(_text, row)) for row in islice(rows, 2000)]:
        yield batch_of(source, range(line, line + len(batch)), batch)
        line += len(batch)


def _text(value: Any) -> str:
    if isinstance(value, datetime):  # stored as a fraction of days, so off by milliseconds
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # or its point could be taken for a thousands mark
    return "" if value is None else str(value)
