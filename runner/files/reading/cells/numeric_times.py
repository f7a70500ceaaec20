"""Times that are written as plain numbers: counted from an epoch, or a part in each column."""

import numpy as np
import pandas as pd
import pyarrow as pa

from runner.files.reading.cells.times import Times
from runner.files.reading.formats.grid import Cells
from runner.files.reading.spelling import (
    DATE_HEADING,
    DATE_PARTS,
    MENTIONS_TIME,
    TIME_HEADING,
    all_match,
)

_COMPACT_DATE = (
    r"(?:1[7-9]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?)?)?"
)

_EPOCHS = {  # pattern: the unit in seconds, and the start
    r"[2-6]\d{4}(?:\.\d+)?": (86400, "1899-12-30"),
    r"\d{9,10}": (1, "1970-01-01"),
    r"\d{12,13}": (0.001, "1970-01-01"),
}
_RECENT_EPOCH = r"1\d{9}(?:\d{3})?"
_PARTS = {
    "year": r"(?:19|20)\d\d",
    "month": r"0?[1-9]|1[0-2]",
    "day": r"[0-2]?\d|3[01]",
    "hour": r"[01]?\d|2[0-4]",
    "minute": r"[0-5]?[05]|60",
}


def is_numeric_time(cells: Cells, column: int, *, named: bool = False) -> bool:
    """Whether a column of plain numbers holds times, such as 20240131 or Unix time.

    The less its heading suggests times, the more the numbers must look like them. `named` says
    that the user gave it as the time column.
    """
    name = cells.names[column]
    if not (named or TIME_HEADING.fullmatch(name) or (column == 0 and not name)):
        return bool(MENTIONS_TIME.search(name)) and (
            all_match(cells.texts(column), _RECENT_EPOCH)
            or (all_match(cells.texts(column), r"\d{8,}") and cells.mostly(column, _COMPACT_DATE))
        )
    if cells.mostly(column, _COMPACT_DATE):
        # Unnamed numbers such as 1700, 1701, ... may as well count the rows.
        is_year = cells.mostly(column, r"\d{4}")
        return not is_year or all_match(cells.texts(column), r"(?:19|20)\d\d")
    return bool(named or name) and from_epoch(cells, column) is not None


def from_epoch(cells: Cells, column: int) -> Times | None:
    """Read a spreadsheet's days, or seconds or milliseconds since 1970. Otherwise return None."""
    texts = cells.texts(column)
    for pattern, (seconds, start) in _EPOCHS.items():
        if all_match(texts, pattern) and not cells.mostly(column, _COMPACT_DATE):
            counts = np.asarray(texts.cast(pa.float64()))
            # Whole numbers under a heading such as "hour" count steps, not days.
            if seconds <= 1 or (counts % 1).any() or DATE_HEADING.search(cells.names[column]):
                elapsed = np.round(counts * seconds).astype("timedelta64[s]")
                return Times(np.datetime64(start, "us") + elapsed)
    return None


def date_parts(cells: Cells) -> dict[str, int]:
    """The columns of year, month and so on, by unit. Empty unless there is more than a year."""
    found = {
        unit: column
        for unit, heading in DATE_PARTS.items()
        for column, name in reversed(list(enumerate(cells.names)))
        if heading.fullmatch(name) and cells.mostly(column, r"\d{1,4}")
    }
    found = found or _unnamed_parts(cells)
    has_days = {"month", "day"} <= set(found) or "day of year" not in found
    parts = {}
    for unit in ("year", *(("month", "day") if has_days else ["day of year"]), "hour", "minute"):
        if unit not in found:
            break
        parts[unit] = found[unit]
    return parts if len(parts) > 1 else {}


def _unnamed_parts(cells: Cells) -> dict[str, int]:
    """The first columns of a table without names, as far as they run from year to minute."""
    found: dict[str, int] = {}
    for column, (unit, pattern) in zip(range(len(cells.names) - 1), _PARTS.items(), strict=False):
        if cells.names[column] != f"column {column + 1}" or not cells.mostly(column, pattern):
            break
        so_far = pd.DataFrame({n: cells.texts(n).to_pandas() for n in range(column)})
        is_needed = not column or so_far.duplicated().mean() > 0.4
        if not all_match(cells.texts(column), pattern if is_needed else "60|0" * (column == 4)):
            break
        found[unit] = column
    return found


def from_parts(cells: Cells, parts: dict[str, int]) -> Times:
    numbers = pd.DataFrame(
        {"month": 1, "day": 1, "day of year": 1}
        | {
            unit: pd.to_numeric(cells.texts(column).to_pandas(), errors="coerce")
            for unit, column in parts.items()
        }
    )
    numbers = numbers.where((numbers >= 0) & (numbers < 10_000))
    if "hour" in parts and (numbers["hour"].min(), numbers["hour"].max()) == (1, 24):
        numbers["hour"] -= 1
        cells.has_starts = True
    if "minute" in parts and numbers["minute"].max() == 60:
        numbers["minute"] -= numbers["minute"].min()
    days = numbers.pop("day of year")
    later = pd.to_timedelta(days.where(days.between(1, 366)) - 1, "D")
    numbers = numbers.where(numbers["year"] >= 1000)  # pandas would take 24-1-13 for 2401-1-3
    wall = pd.to_datetime(numbers, errors="coerce").to_numpy("datetime64[us]")
    wall = wall + later.to_numpy("timedelta64[us]")
    if np.isnat(wall).any():
        raise cells.error(np.isnat(wall).argmax(), parts["year"], "starts no valid date. Fix it.")
    return Times(wall)
