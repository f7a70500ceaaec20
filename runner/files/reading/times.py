"""Read times as the wall clock showed them: from text or plain numbers, in one column or more."""

import re
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from runner.files.reading import spelling
from runner.files.reading.grid import Cells
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Texts, all_match, are_missing, literal, matches

Instants: TypeAlias = NDArray[np.datetime64]
Spans: TypeAlias = NDArray[np.timedelta64]

_OFFSET = r"[-+]\d\d(?::?\d\d)?"
_INTERVAL_END = rf"(?:(?: [-–] |[–/])\d[^()]*?| ?- ?(?:{spelling.DATE}|{spelling.CLOCK}))"
_TIME_PARTS = (
    rf"^{spelling.WEEKDAY}?(?P<date>{spelling.DATE}|\d{{8}}|\d{{6}}|\d{{4}})"
    rf"(?:(?:[T:]|,? +)(?P<clock>{spelling.CLOCK}|\d\d(?:\d\d){{0,2}})"
    rf" ?(?P<offset>Z|(?:UTC|GMT)?{_OFFSET}|UTC|GMT)?)??"
    rf"(?:(?: \([A-Z]+\))?{_INTERVAL_END})?(?: ?\(?(?P<zone>[A-Z][A-Za-z_/]+)\)?)?$"
)
_CLOCK_PARTS = re.compile(r"(\d\d?):?(\d\d)?:?(\d\d(?:\.\d+)?)? ?([ap]m)?(?:\s?[-–]\s?[\d:]+)?")
_UNAMBIGUOUS = ("%Y-%m-%d", "%Y-%m", "%m-%Y")
_ORDERS = {"day-first": ("%d-%m-%Y", "%d-%m-%y"), "month-first": ("%m-%d-%Y", "%m-%d-%y")}
_NOT_A_TIME = "is not a date or time. Fix the cell, or pass `time_column` or `date_order`."
_TWO_ORDERS = (
    'can be read in two ways. Pass `date_order="day-first"` or `date_order="month-first"`.'
)

_RANGE_DASH = "[ \u00a0]?[-–][ \u00a0]?"
_STEP_NUMBER = rf"\d{{1,3}}(?:{_RANGE_DASH}\d\d?)?|[0-2]\d[0-5]\d(?:[0-5]\d)?"
_STEPS_AN_HOUR = 1, 2, 4, 6, 12
_PART_HEADING = re.compile(rf"{spelling.STEP_HEADING.pattern}|.*(?:minut|quarter|viertel).*|min|qh")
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


@dataclass(frozen=True)
class Times:
    """Wall-clock times, with the UTC offsets and the zone that the file states, if any."""

    wall: Instants
    offsets: Spans | None = None
    zone: Any = None
    """The name that the file gives its time zone."""


def read_times(cells: Cells, column: int, hours: Spans | None, options: ReadOptions) -> Times:
    """Read the times in `column`, and add `hours` if given. An interval counts as its start."""
    texts = cells.texts(column)
    try:
        wall = np.asarray(texts.cast(pa.timestamp("us")))
        return Times(wall if hours is None else wall + hours)
    except pa.ArrowInvalid:
        texts = pc.replace_substring_regex(texts, r"^(\d{8})(\d+)$", r"\1T\2")
        parts = pc.extract_regex(texts, _TIME_PARTS).combine_chunks()
    if parts.null_count:
        raise cells.error(np.asarray(parts.is_null()).argmax(), column, _NOT_A_TIME)
    if (clock := hours) is None:
        clock = _starts_of_steps(cells, _read_clock(cells, column, parts.field("clock")))
    wall = _days(cells, column, parts.field("date"), clock, options) + clock
    zones = [each for each in pc.unique(parts.field("zone")).to_pylist() if each]
    return Times(wall, _offsets(cells, column, parts.field("offset")), "/".join(zones) or None)


def _read_clock(cells: Cells, column: int, texts: Texts) -> Spans:
    """Read times of day as spans since midnight. An empty cell is midnight."""
    spellings, rows = _distinct(texts)
    seconds = np.array([_seconds(each) for each in spellings])[rows]
    cells.refuse(~(seconds <= 86400), column, "has no valid time of day. Fix the cell.")
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _starts_of_steps(cells: Cells, clock: Spans) -> Spans:
    """Return the times of day as the starts of their steps.

    Times that include 24:00 but not 00:00 are ends, and are moved back by one step.
    """
    if not np.timedelta64(0) < clock.min() < clock.max() == np.timedelta64(24, "h"):
        return clock
    cells.notes.append("times of day up to 24 taken as the ends of their steps")
    cells.has_starts = True
    return clock - np.diff(np.unique(clock), prepend=np.timedelta64(0, "us")).min()


def _seconds(clock: str) -> float:
    found = _CLOCK_PARTS.fullmatch(re.sub(r"\s?([ap])\W*m\.?", r"\1m", clock.lower()) or "0")
    if not found:
        return np.nan
    hour, minute, second = (float(each or 0) for each in found.groups()[:3])
    if minute >= 60 or second >= 60 or (found[4] and hour > 12):
        return np.nan
    if found[4]:
        hour = hour % 12 + 12 * (found[4] == "pm")
    return 3600 * hour + 60 * minute + second


def _offsets(cells: Cells, column: int, texts: Texts) -> Spans | None:
    spellings, rows = _distinct(texts)
    ends_intervals = len(spellings) > 3 and all(each.startswith("-") for each in spellings)
    if spellings == [""] or ends_intervals:  # as in 13:00-14:00
        return None
    if "" in spellings:
        problem = "lacks the offset that other times have. Fix the cell."
        cells.refuse(rows == spellings.index(""), column, problem)
    seconds = np.array(
        [_seconds(each.lstrip("ZUTCGM+-")) * (-1 if "-" in each else 1) for each in spellings]
    )[rows]
    cells.refuse(~(abs(seconds) <= 14 * 3600), column, "has no valid offset. Fix the cell.")
    return seconds.astype("timedelta64[s]")


def _days(cells: Cells, column: int, texts: Texts, clock: Spans, options: ReadOptions) -> Instants:
    spellings, rows = _distinct(texts)
    dates = pd.Series([_numeric_date(each) for each in spellings])
    certain = _parse(dates, _UNAMBIGUOUS)
    if not np.isnat(certain).any():
        return certain[rows]
    readings = {
        order: np.where(np.isnat(certain), _parse(dates, formats), certain)[rows]
        for order, formats in _ORDERS.items()
        if options.date_order in (None, order)
    }
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        wrong = min((np.isnat(days) for days in readings.values()), key=np.sum)
        raise cells.error(wrong.argmax(), column, _NOT_A_TIME)
    if len(valid) == 2 and (differ := np.not_equal(*valid.values())).any():
        valid = {order: days for order, days in valid.items() if _skips_no_day(days, clock)}
        if len(valid) != 1:
            raise cells.error(differ.argmax(), column, _TWO_ORDERS)
    order, days = next(iter(valid.items()))
    cells.notes.append(order.replace("-", " "))
    return days


def _skips_no_day(days: Instants, clock: Spans) -> bool:
    """Whether the times pass every midnight without skipping a day."""
    steps = np.diff(np.unique(days + clock))
    return bool(len(steps) and steps.max() < np.timedelta64(1, "D"))


def _numeric_date(date: str) -> str:
    """The date as numbers between hyphens, with the year first wherever the order is certain."""
    numbers = re.findall(r"\d+", date)
    if date.isdigit():
        return f"{date[:4]}-{date[4:6] or 1}-{date[6:] or 1}"
    if "Q" in date and len(numbers) == 2:
        quarter, year = sorted(numbers, key=len)
        return f"{year}-{3 * int(quarter) - 2}"
    if "W" in date and len(numbers) == 2:
        monday = pd.to_datetime(f"{'-'.join(numbers)}-1", format="%G-%V-%u", errors="coerce")
        return str(monday)[:10]
    for month, name in enumerate(spelling.MONTHS, 1):
        if re.search(rf"(?<![a-z])(?:{name})", date, re.IGNORECASE):
            year, *day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            century = "" if len(year) == 4 else "20" if year < "69" else "19"
            return "-".join([century + year, str(month), *day])
    return "-".join(numbers)


def _parse(dates: "pd.Series[str]", formats: tuple[str, ...]) -> Instants:
    days = np.full(len(dates), np.datetime64("NaT", "us"))
    for each in formats:
        unread = np.isnat(days)
        days[unread] = pd.to_datetime(dates[unread], format=each, errors="coerce").to_numpy()
    return days


def _distinct(texts: Texts) -> tuple[list[str], NDArray[np.int32]]:
    spellings = pc.unique(texts)
    return spellings.to_pylist(), np.asarray(pc.index_in(texts, spellings))


def find_time_of_day(cells: Cells, dates: int, free: list[int]) -> list[int]:
    """A list of the one column with the time of day. Empty if none has it, or the dates do."""
    texts = cells.texts(dates)
    has_clock = matches(texts[:100], r".*\d:\d\d.*|\d{9,}").any()
    if has_clock and not all_match(texts, r".* 00:00:00[.0]*"):
        return []
    others = [each for each in free if each != dates]
    clocks = [
        each
        for each in others
        if cells.mostly_text(each, rf"{spelling.CLOCK}(?:{_RANGE_DASH}{spelling.CLOCK})?")
    ]
    counts = [
        each
        for each in others
        if spelling.STEP_HEADING.fullmatch(cells.names[each])
        and cells.mostly(each, _STEP_NUMBER)
        and (len(texts.unique()) < len(texts) or all_match(cells.texts(each), "0{4,6}"))
    ]
    counts.sort(key=lambda each: len(cells.texts(each).unique()) <= 12)  # parts of hours go last
    return (clocks or counts)[:1]


def find_part_of_hour(cells: Cells, hours: Instants, free: list[int]) -> tuple[int, Spans] | None:
    """The column that divides the hours, by minutes or numbered parts, and the spans it adds."""
    for column in free:
        if _PART_HEADING.fullmatch(cells.names[column]) and cells.mostly(column, r"\d\d?"):
            parts = pd.to_numeric(cells.texts(column).to_pandas(), errors="coerce")
            if (count := parts.nunique()) > 1 and parts.groupby(hours).nunique().median() == count:
                cells.refuse(~parts.between(0, 60).to_numpy(), column, "is no minute.")
                is_counted = parts.max() - parts.min() == count - 1 and 60 % count == 0
                if is_counted or parts.max() == 60:
                    cells.has_starts = True
                    parts = (parts - parts.min()) * (60 // count if is_counted else 1)
                return column, parts.to_numpy().astype("timedelta64[m]")
    return None


def read_time_of_day(cells: Cells, column: int) -> tuple[Spans, Spans | None]:
    """Read spans since midnight, and for numbered steps also those to the steps' ends.

    Steps are numbered from 1. The day on which clocks go back has an hour more.
    """
    texts = cells.texts(column)
    cells.refuse(are_missing(texts), column, "is not a time of day. Fix the cell.")
    numbers = np.asarray(texts.cast(pa.int64()) if all_match(texts, r"\d{1,3}") else [0])
    for count in _STEPS_AN_HOUR:
        if numbers.min() == 1 and numbers.max() in (max(24, 23 * count), 24 * count, 25 * count):
            cells.notes.append(f'"{cells.name(column)}" counts steps of {60 // count} min from 1')
            cells.has_starts, step = True, np.timedelta64(3600 // count, "s")
            return (numbers.clip(max=24 * count) - 1) * step, numbers * step
    if numbers.max() > 24:
        skip = f"`skip_columns={literal(cells.name(column))}`"
        problem = f"counts neither hours, half hours nor quarters. Fix it, or pass {skip}."
        raise cells.error(numbers.argmax(), column, problem)
    return _starts_of_steps(cells, _read_clock(cells, column, texts)), None


def is_numeric_time(cells: Cells, column: int, *, named: bool = False) -> bool:
    """Whether a column of plain numbers holds times, such as 20240131 or Unix time.

    The less its heading suggests times, the more the numbers must look like them. `named` says
    that the user gave it as the time column.
    """
    name = cells.names[column]
    if not (named or spelling.TIME_HEADING.fullmatch(name) or (column == 0 and not name)):
        return bool(spelling.MENTIONS_TIME.search(name)) and (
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
            if (
                seconds <= 1
                or (counts % 1).any()
                or spelling.DATE_HEADING.search(cells.names[column])
            ):
                elapsed = np.round(counts * seconds).astype("timedelta64[s]")
                return Times(np.datetime64(start, "us") + elapsed)
    return None


def date_parts(cells: Cells) -> dict[str, int]:
    """The columns of year, month and so on, by unit. Empty unless there is more than a year."""
    found = {
        unit: column
        for unit, heading in spelling.DATE_PARTS.items()
        for column, name in reversed(list(enumerate(cells.names)))
        if heading.fullmatch(name) and cells.mostly(column, r"\d{1,4}")
    }
    found = found or _unnamed_parts(cells)
    has_days = {"month", "day"} <= set(found) or "day of year" not in found
    units = ("year", *(("month", "day") if has_days else ["day of year"]), "hour", "minute")
    parts = {unit: found[unit] for unit in takewhile(lambda unit: unit in found, units)}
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
    texts = pd.DataFrame({unit: cells.texts(column).to_pandas() for unit, column in parts.items()})
    absent = {unit: 1 for unit in ("month", "day", "day of year") if unit not in parts}
    numbers = texts.apply(pd.to_numeric, errors="coerce").assign(**absent)
    numbers = numbers.where((numbers >= 0) & (numbers < 10_000))
    if "hour" in parts and (numbers["hour"].min(), numbers["hour"].max()) == (1, 24):
        numbers["hour"] -= 1
        cells.has_starts = True
    if "minute" in parts and numbers["minute"].max() == 60:
        numbers["minute"] -= numbers["minute"].min()
        cells.has_starts = True
    days = numbers.pop("day of year")
    later = pd.to_timedelta(days.where(days.between(1, 366)) - 1, "D")
    numbers = numbers.where(numbers["year"] >= 1000)  # pandas would take 24-1-13 for 2401-1-3
    wall = pd.to_datetime(numbers, errors="coerce").to_numpy("datetime64[us]")
    wall = wall + later.to_numpy("timedelta64[us]")
    cells.refuse(np.isnat(wall), parts["year"], "starts no valid date. Fix it.")
    return Times(wall)
