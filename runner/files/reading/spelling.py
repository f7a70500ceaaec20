"""How numbers, times and missing values are written, and what a column's heading suggests.

The patterns keep to the syntax that Python and Arrow share. A heading is only a hint, which the
column's cells must bear out.
"""

import json
import re
from collections.abc import Iterable
from functools import cache
from typing import Any, SupportsInt, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Texts: TypeAlias = Any  # an Arrow array of strings; Arrow has no type annotations
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.int64]

_MISSING_WORDS = "na n/a n.a. n.a n/e nan -nan nat null none <na> - -- – — . .. ... : ?"
_SPREADSHEET_ERRORS = "#n/a #nv #div/0! #value! #ref! #num! #name? #null!"
_MISSING = ("", *_MISSING_WORDS.split(), *_SPREADSHEET_ERRORS.split())

_CURRENCY = "[$€£¥₹]"
_BLANK = "[ \u00a0\u202f\u2009]"
_GROUP = f"(?:{_BLANK}|['’])"

DATE_HEADING = re.compile("(?i)date|dato|datum|fecha")
TIME_HEADING = re.compile(
    r"(?i)(?:date|dato|datum|fecha|time|date[ _]?time|time[ _]?stamp|zeit|tid|period|year|month"
    r"|week|day|hour|yyyymm(?:dd)?)(?: ?\(.*\)|[ _]?utc)?"
)
LABEL_HEADING = re.compile(
    rf"(?i)|#|id|index|name|label|scenario|step|unnamed: 0|{TIME_HEADING.pattern[4:]}"
)
MENTIONS_TIME = re.compile(rf"{DATE_HEADING.pattern}|time|zeit|unix|epoch|yymmdd|^(?:ts|dt)$")
STEP_HEADING = re.compile(
    r"(?i)(?:.*[\W_])?(?:hours?|hourending|hr|he|hh|hhmm|time|stunde|uhrzeit|heures?|hora|period|interval)"
    r"(?:[\W_].*)?"
)
END_HEADING = re.compile(r"(?i)(?!.*(?:start|begin|from))(?:.*[\W_]|hour)?end(?:ing)?(?:[\W_].*)?")
CALENDAR_HEADING = re.compile(
    r"(?i)year|quarter|month|week|day|hour|minute|weekday|(?:hour|day|week|month)[ _]?of[ _]?"
    r"(?:day|week|month|year)|doy|dow"
)
DATE_PARTS = {
    "year": re.compile("(?i)#?(?:year|yr|yyyy|jahr|år|année|año|anno)"),
    "month": re.compile("(?i)month|mon?|mm|monat|måned|mois|mes|mese"),
    "day": re.compile("(?i)day|dy|dd|tag|dag|jour|día|giorno"),
    "day of year": re.compile("(?i)doy|day[ _]?of[ _]?year"),
    "hour": re.compile("(?i)hour|hr|hh|stunde|time|heure|hora|ora"),
    "minute": re.compile("(?i)minute|mn|minutt?o?"),
}

MONTHS = (
    *("jan", "f[eé][bv]", "m[aä]r|mrz|mrt", "a[pv]r", "ma[yij]|mei", "jun|juin"),
    *("jul|juil", "aug|ao[uû]", "sep", "o[ck]t", "nov", "d[eé][csz]"),
)
"""How each month's name starts in English, German, French, Dutch and the Scandinavian languages."""
_MONTH = rf"(?i:{'|'.join(MONTHS)})[A-Za-z]{{0,6}}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
WEEKDAY = (
    r"(?:(?i:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|[a-zøåö]{3,7}[dt]ag|mittwoch)\.?,? )"
)
DATE = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",
        r"\d\d?[-/]\d\d?[-/](?:\d{4}|\d\d)",
        r"\d\d?\. ?\d\d?\. ?(?:\d{4}|\d\d)",
        rf"{_DAY}\.?[- /]?{_MONTH}[- /]?(?:\d{{4}}|\d\d)",
        rf"{_MONTH}[- /](?:{_DAY},?[- /])?\d{{4}}",
        rf"\d{{4}}[- /]{_MONTH}[- /]\d\d?",
        r"\d{4}(?:[-/]\d\d|-?M\d\d|[- ]?Q[1-4]|-?W\d\d|年\d\d?月(?:\d\d?日)?)",
        r"\d\d?/\d{4}|Q[1-4][- /]\d{4}",
    ]
)
_AM_PM = rf"{_BLANK}?[AaPp](?:\. ?)?[Mm]\.?"
CLOCK = rf"(?:\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:{_AM_PM})?|\d\d?{_AM_PM})"
_AFTER_DATE = rf"(?:T|,? +){CLOCK}[^,;|\t]*|T\d\dZ?| ?[-–/] ?(?:{DATE})"
TIME = rf"{WEEKDAY}?(?:{DATE})(?:{_AFTER_DATE})?|\d{{8}}[T: ](?:\d{{4,6}}Z?|{CLOCK})"

_FEW_CELLS = 100  # cells, which Python matches in less time than Arrow takes to compile a pattern


def _unsigned(decimal: str) -> str:
    """The pattern of an unsigned number with this decimal mark."""
    mark, thousands = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{thousands}|{_GROUP})\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return rf"(?:(?:{grouped}|{lakhs}|\d+)(?:{mark}\d*)?|{mark}\d+|(?i:inf|infinity))"


def number_pattern(unsigned: str) -> str:
    """The pattern of a number: `unsigned` with an optional sign, exponent and unit."""
    before = rf"\(?[-+−–]?(?:{_CURRENCY}{_BLANK}?-?)?"
    after = rf"(?:[eE][-+−]?\d+|[kKMB])?-?(?:{_BLANK}?(?:%|{_CURRENCY}))?\)?"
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


def matches(texts: Texts, pattern: str) -> Mask:
    """Which cells match `pattern` in full."""
    if len(texts) <= _FEW_CELLS:
        fits = re.compile(pattern, re.ASCII).fullmatch
        return np.array([bool(fits(cell or "")) for cell in texts.to_pylist()], dtype=bool)
    return np.asarray(pc.match_substring_regex(texts, f"^(?:{pattern})$"), dtype=bool)


def all_match(texts: Texts, pattern: str) -> bool:
    return all(matches(part, pattern).all() for part in (texts[:_FEW_CELLS], texts[_FEW_CELLS:]))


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
    """Return `text` as a double-quoted Python literal that can stand between backticks."""
    return json.dumps(text, ensure_ascii=False).replace("`", r"\u0060")
