"""How numbers and missing values are written, and what a column's heading suggests.

The patterns keep to the syntax that Python and Arrow share. A heading is only a hint, which the
column's cells must bear out. Those of times are in `methods.data.timestamps`.
"""

import json
import re
from collections.abc import Iterable
from functools import cache
from typing import SupportsInt, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from methods.data.timestamps import BLANK, CLOCK, MONTH, TIME_HEADING, Mask, Texts
from methods.data.timestamps import TIME as TIME
from methods.data.timestamps import all_match as all_match
from methods.data.timestamps import matches as matches

Positions: TypeAlias = NDArray[np.int64]

_MISSING_WORDS = "na n/a n.a. n.a n/e nan -nan nat null none <na> - -- – — . .. ... : ?"
_SPREADSHEET_ERRORS = "#n/a #nv #div/0! #value! #ref! #num! #name? #null!"
_MISSING = ("", *_MISSING_WORDS.split(), *_SPREADSHEET_ERRORS.split())

_CURRENCY = "[$€£¥₹]"
_GROUP = f"(?:{BLANK}|['’])"

LABEL_HEADING = re.compile(
    rf"(?i)|#|id|index|name|label|scenario|step|unnamed: 0|{TIME_HEADING.pattern[4:]}"
)
COUNTER_HEADING = re.compile(
    rf"{LABEL_HEADING.pattern}|[tn]|hr|obs|snapshot|time ?(?:step|index)"
    r"|(?:.*[\W_])?(?:n[or]\.?|id|idx|index|row|step|number|counter|hour|period)"
)
STEP_HEADING = re.compile(
    r"(?i)(?:.*[\W_])?(?:hours?|hourending|hr|he|hh|hhmm|time|stunde|uhrzeit|heures?|hora"
    r"|periode?|interval|(?:time)?step|slot)(?:[\W_].*)?"
)
END_HEADING = re.compile(r"(?i)(?!.*(?:start|begin|from))(?:.*[\W_]|hour)?end(?:ing)?(?:[\W_].*)?")
CALENDAR_HEADING = re.compile(
    r"(?i)year|quarter|month|week|day|hour|minute|weekday|(?:hour|day|week|month)[ _]?of[ _]?"
    r"(?:day|week|month|year)|doy|dow"
)
CALENDAR_UNITS = {
    "year": (re.compile("(?i)#?(?:year|yr|yyyy|jahr|år|année|año|anno)"), r"\d\d|\d{4}"),
    "quarter": (re.compile("(?i)quarter|qtr|quartal|kvartal"), "Q?[1-4]"),
    "month": (re.compile("(?i)month|mon?|mm|monat|måned|mois|mes|mese"), rf"0?\d|1[0-2]|{MONTH}"),
    "week": (re.compile("(?i)(?:iso[ _]?)?week|wk|woche|kw|uke|uge|vecka|semaine"), r"W?[0-5]?\d"),
    "day": (re.compile("(?i)day|dy|dd|tag|dag|jour|día|giorno"), r"\d{1,3}"),
    "weekday": (re.compile("(?i)weekday|dow|day[ _]?of[ _]?week"), "[0-7]"),
    "day of year": (re.compile("(?i)doy|day[ _]?of[ _]?year"), r"\d{1,3}"),
    "hour": (re.compile("(?i)hour|hr|hh|stunde|time|heure|hora|ora"), r"\d{1,4}"),
    "minute": (re.compile("(?i)minute|mn|minutt?o?"), r"\d\d?"),
}
"""The heading and the cells of each column that may be a part of a date."""


def _unsigned(decimal: str) -> str:
    """The pattern of an unsigned number with this decimal mark."""
    mark, thousands = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{thousands}|{_GROUP})\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return rf"(?:(?:{grouped}|{lakhs}|\d+)(?:{mark}\d*)?|{mark}\d+|(?i:inf|infinity))"


def number_pattern(unsigned: str) -> str:
    """The pattern of a number: `unsigned` with an optional sign, exponent and unit."""
    before = rf"\(?[-+−–]?(?:{_CURRENCY}{BLANK}?-?)?"
    after = rf"(?:[eE][-+−]?\d+|[kKMB])?-?(?:{BLANK}?(?:%|{_CURRENCY}))?\)?"
    return before + unsigned + after


NUMBER_WITH = {mark: number_pattern(_unsigned(mark)) for mark in ".,"}
NUMBER = number_pattern(f"(?:{_unsigned('.')}|{_unsigned(',')})")
VALUE = f"{NUMBER}|{TIME}|{CLOCK}"
_VALUE = re.compile(VALUE)


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day."""
    return bool(_VALUE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is text: neither a value nor a mark of a missing one."""
    return cell.lower() not in _MISSING and not is_value(cell)


@cache
def missing_marks(*marks: str) -> Texts:
    """The marks of a missing value, in lower case: the usual ones and the user's `marks`."""
    return pa.array([*_MISSING, *(mark.strip().lower() for mark in marks)])


def are_missing(texts: Texts, marks: Iterable[str] = ()) -> Mask:
    return np.asarray(pc.is_in(pc.utf8_lower(texts), missing_marks(*marks)), dtype=bool)


def counted(count: SupportsInt, noun: str) -> str:
    """A count with its noun, such as `1 row` or `1,200 rows`."""
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def literal(text: str) -> str:
    """`text` as a double-quoted Python literal that can stand between backticks."""
    return json.dumps(text, ensure_ascii=False).replace("`", r"\u0060")
