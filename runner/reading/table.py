"""Read a clean CSV or TSV file: a header, perhaps a first column of labels, then numbers."""

import csv
import math
from collections import Counter
from pathlib import Path

import pandas as pd

from methods import InputError

_LABEL_HEADINGS = {"", "date", "time", "datetime", "timestamp", "year", "month", "week", "day"}


def read_table(path: Path) -> pd.DataFrame:
    """The file's numbers, indexed by its labels. Rows with ISO dates come oldest first."""
    header, lines = _lines(path)
    if all(map(_is_number, header)):
        raise InputError(f"{path}, line 1: these are numbers. Add a line of column names.")
    first_cells = [cells[0] for cells in lines.values()]
    labelled = header[0].lower() in _LABEL_HEADINGS or not any(map(_is_number, first_cells))
    columns = header[labelled:]
    if not columns:
        raise InputError(f"{path} has no column of numbers. Separate columns by commas or tabs.")
    if twice := [name for name, count in Counter(columns).items() if count > 1]:
        raise InputError(f'{path}: two columns are named "{twice[0]}". Rename one.')
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise InputError(
                f"{path}, line {number}: {len(cells)} cells, but {len(header)} column names."
            )
        for name, cell in zip(columns, cells[labelled:], strict=True):
            if not _is_number(cell):
                raise InputError(
                    f'{path}, line {number}, column "{name}": "{cell}" is not a finite number. '
                    "Fix the cell or remove the line."
                )
    values = [[float(cell) for cell in cells[labelled:]] for cells in lines.values()]
    table = pd.DataFrame(values, columns=columns, index=first_cells if labelled else None)
    if labelled:
        times = pd.to_datetime(table.index, format="ISO8601", errors="coerce", utc=True)
        if not times.hasnans:
            return table.iloc[times.argsort(kind="stable")]
    return table


def _lines(path: Path) -> tuple[list[str], dict[int, list[str]]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            separator = "\t" if "\t" in file.readline() else ","
            file.seek(0)
            reader = csv.reader(file, delimiter=separator)
            lines = dict((reader.line_num, list(map(str.strip, row))) for row in reader if row)  # noqa: C402
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path} is not a CSV or TSV file in UTF-8: {error}.") from None
    if len(lines) < 2:
        raise InputError(f"{path} has no rows of data.")
    return lines.pop(min(lines)), lines


def _is_number(cell: str) -> bool:
    try:
        return math.isfinite(float(cell)) and "_" not in cell
    except ValueError:
        return False
