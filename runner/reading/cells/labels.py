"""Find the columns that say which row is which: by time, or else by a label."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from runner.reading.cells.numbers import has_numbers
from runner.reading.cells.times import Spans, Times, read_clock, read_times
from runner.reading.formats.grid import Cells, plain
from runner.reading.options import ReadOptions
from runner.reading.spelling import (
    CLOCK,
    DATE_HEADING,
    LABEL_HEADING,
    TIME,
    TIME_HEADING,
    Texts,
    all_match,
    are_missing,
    matches,
)

_COMPACT = r"(?:1[7-9]|2[01])\d\d(?:(?:0[1-9]|1[0-2])(?:[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?)?)?"
_HOUR_HEADING = re.compile(r"(?i)(?:.*[ _])?(?:hours?|hr|he|time|stunde|heure|hora)(?:[ _].*)?")
_COUNTED = {  # pattern: the unit in seconds, and the start
    r"[2-6]\d{4}(?:\.\d+)?": (86400, "1899-12-30"),
    r"\d{9,10}": (1, "1970-01-01"),
    r"\d{12,13}": (0.001, "1970-01-01"),
}


@dataclass(frozen=True)
class Labels:
    columns: tuple[int, ...] = ()
    times: Times | None = None
    texts: "pd.Index[str] | None" = None


def find_labels(cells: Cells, reserved: set[int], options: ReadOptions) -> Labels:
    """`reserved` are the columns that the user has given another role."""
    free = [each for each in range(len(cells.names)) if each not in reserved]
    named = [cells.find(name, "--time-column") for name in options.time_column]
    spelled = (each for each in named[:1] or free if _spells(cells, each, TIME))
    column = next(spelled, None)
    if column is None and not named and (composed := _from_year_month_day(cells)):
        return composed
    if column is None:
        headed = (each for each in named[:1] or free if named or _has_time_heading(cells, each))
        column = next((each for each in headed if _is_time_as_number(cells, each, named)), None)
    if column is not None:
        return _timed(cells, column, named[1:], free, options)
    used = (each for each in free if not _is_empty(cells.texts(each)))
    column = named[0] if named else next(used, None)
    if column is None or not (named or _has_labels(cells, column, options)):
        return Labels()
    cells.notes.append(f'labels from "{cells.name(column)}", in file order')
    return Labels((column,), texts=pd.Index(cells.texts(column).to_pylist()))


def _is_empty(texts: Texts) -> bool:
    return all(are_missing(part).all() for part in (texts[:20], texts))


def _holds(cells: Cells, column: int, pattern: str) -> bool:
    """Whether at least half of the first cells are written so."""
    top = cells.columns[column][:100].cast(pa.string()).drop_null()
    top = top.filter(~are_missing(top))
    return bool(len(top) and matches(top, pattern).mean() >= 0.5)


def _spells(cells: Cells, column: int, pattern: str) -> bool:
    """`_holds`, for a pattern that no number fits."""
    return not pa.types.is_floating(cells.columns[column].type) and _holds(cells, column, pattern)


def _has_time_heading(cells: Cells, column: int) -> bool:
    name = cells.names[column]
    return bool(TIME_HEADING.fullmatch(name)) or (column == 0 and not name)


def _has_labels(cells: Cells, column: int, options: ReadOptions) -> bool:
    if not has_numbers(cells, column, options):
        return True
    name = cells.names[column]
    if len(cells.names) == 1 or not LABEL_HEADING.fullmatch(name):
        return False
    is_measured = not name and matches(cells.texts(column), r"-?\d*[.,]\d*[1-9]\d*").any()
    return not is_measured


def _is_time_as_number(cells: Cells, column: int, named: list[int]) -> bool:
    if _holds(cells, column, _COMPACT):
        # Unnamed numbers such as 1700, 1701, ... may as well count the rows.
        is_year = _holds(cells, column, r"\d{4}")
        return not is_year or all_match(cells.texts(column), r"(?:19|20)\d\d")
    return _counted(cells, column) is not None and bool(named or cells.names[column])


def _counted(cells: Cells, column: int) -> Times | None:
    """Times written as a spreadsheet's days, or as seconds or milliseconds since 1970."""
    texts = cells.texts(column)
    for pattern, (seconds, start) in _COUNTED.items():
        if all_match(texts, pattern):
            counts = np.asarray(texts.cast(pa.float64()))
            # Whole numbers under a heading such as "hour" count steps, not days.
            if seconds <= 1 or (counts % 1).any() or DATE_HEADING.search(cells.names[column]):
                elapsed = np.round(counts * seconds).astype("timedelta64[s]")
                return Times(np.datetime64(start, "us") + elapsed)
    return None


def _timed(
    cells: Cells, column: int, named_hours: list[int], free: list[int], options: ReadOptions
) -> Labels:
    found = cells.columns[column]
    if pa.types.is_timestamp(found.type) and found.type.tz and not found.null_count:
        index = pd.DatetimeIndex(found.to_pandas()).as_unit("us")
        wall = index.tz_localize(None).to_numpy()
        times = Times(wall, wall - index.tz_convert(None).to_numpy(), index.tz)
        cells.notes.append(f'times from "{cells.name(column)}"')
        return Labels((column,), times)
    hour_columns = named_hours or _hour_column(cells, column, free)
    hours = _hours(cells, hour_columns[0]) if hour_columns else None
    counted = None if _holds(cells, column, _COMPACT) else _counted(cells, column)
    if counted:
        times = counted if hours is None else Times(counted.wall + hours)
    else:
        times = read_times(cells, column, hours, options)
    columns = (column, *hour_columns)
    names = " and ".join(f'"{cells.name(each)}"' for each in columns)
    cells.notes.append(f"times from {names}" + (", counted from an epoch" if counted else ""))
    return Labels(columns, times)


def _hour_column(cells: Cells, dates: int, free: list[int]) -> list[int]:
    """The column with the time of day, if the dates have none."""
    texts = cells.texts(dates)
    has_clock = matches(texts[:100], r".*\d:\d\d.*").any()
    if has_clock and not all_match(texts, r".* 00:00:00[.0]*"):
        return []
    others = [each for each in free if each != dates]
    clocks = [each for each in others if _spells(cells, each, rf"{CLOCK}(?: ?[-–] ?{CLOCK})?")]
    counts = [
        each
        for each in others
        if _HOUR_HEADING.fullmatch(cells.names[each])
        and _holds(cells, each, r"[0-2]?\d(?: ?[-–] ?\d\d?)?")
        and len(texts.unique()) < len(texts)
    ]
    return (clocks or counts)[:1]


def _hours(cells: Cells, column: int) -> Spans:
    texts = cells.texts(column)
    if (missing := are_missing(texts)).any():
        raise cells.error(missing.argmax(), column, "is not a time of day. Fix the cell.")
    hours = read_clock(cells, column, texts)
    if hours.max() == np.timedelta64(24, "h") and hours.min() > np.timedelta64(0):
        cells.notes.append("times of day up to 24 taken as the ends of their steps")
        return hours - np.diff(np.unique(hours), prepend=np.timedelta64(0, "us")).min()
    return hours


def _from_year_month_day(cells: Cells) -> Labels | None:
    names = [plain(name) for name in cells.names]
    parts = {}
    for unit in ("year", "month", "day", "hour", "minute"):
        if unit not in names or not _holds(cells, names.index(unit), r"\d{1,4}"):
            break
        parts[unit] = names.index(unit)
    if len(parts) < 2:
        return None
    numbers = pd.DataFrame(
        {"day": 1}
        | {
            unit: pd.to_numeric(cells.texts(column).to_pandas(), errors="coerce")
            for unit, column in parts.items()
        }
    )
    numbers = numbers.where((numbers >= 0) & (numbers < 10_000))
    if "hour" in parts and (numbers["hour"].min(), numbers["hour"].max()) == (1, 24):
        numbers["hour"] -= 1
    wall = pd.to_datetime(numbers, errors="coerce").to_numpy("datetime64[us]")
    if np.isnat(wall).any():
        raise cells.error(np.isnat(wall).argmax(), parts["year"], "starts no valid date. Fix it.")
    cells.notes.append(f"times from {', '.join(parts)}")
    return Labels(tuple(parts.values()), Times(wall))
