"""The time of day in a column of its own: on the clock, or as the number of a step."""

import numpy as np
import pyarrow as pa

from runner.reading.cells.times import Spans, read_clock, starts_of_steps
from runner.reading.formats.grid import Cells
from runner.reading.headings import STEP_HEADING
from runner.reading.spelling import CLOCK, all_match, are_missing, matches

_TO = "[ \u00a0]?[-–][ \u00a0]?"
_COUNT = rf"\d{{1,3}}(?:{_TO}\d\d?)?|[0-2]\d[0-5]\d(?:[0-5]\d)?"
_STEPS_AN_HOUR = 1, 2, 4


def find_time_of_day(cells: Cells, dates: int, free: list[int]) -> list[int]:
    """The column with the time of day, if the dates have none."""
    texts = cells.texts(dates)
    has_clock = matches(texts[:100], r".*\d:\d\d.*|\d{9,}").any()
    if has_clock and not all_match(texts, r".* 00:00:00[.0]*"):
        return []
    others = [each for each in free if each != dates]
    clocks = [each for each in others if cells.spells(each, rf"{CLOCK}(?:{_TO}{CLOCK})?")]
    counts = [
        each
        for each in others
        if STEP_HEADING.fullmatch(cells.names[each])
        and cells.mostly(each, _COUNT)
        and (len(texts.unique()) < len(texts) or all_match(cells.texts(each), "0{4,6}"))
    ]
    return (clocks or counts)[:1]


def read_time_of_day(cells: Cells, column: int) -> Spans:
    texts = cells.texts(column)
    if (missing := are_missing(texts)).any():
        raise cells.error(missing.argmax(), column, "is not a time of day. Fix the cell.")
    if all_match(texts, r"\d{1,3}") and (steps := _numbered_steps(cells, column)) is not None:
        return steps
    return starts_of_steps(cells, read_clock(cells, column, texts))


def _numbered_steps(cells: Cells, column: int) -> Spans | None:
    """Hours, half hours or quarters from 1. The day on which clocks go back has an hour more."""
    numbers = np.asarray(cells.texts(column).cast(pa.int64()))
    for count in _STEPS_AN_HOUR:
        if numbers.min() == 1 and numbers.max() in (24 * count, 25 * count):
            cells.notes.append(f'"{cells.name(column)}" counts steps of {60 // count} min from 1')
            if numbers.max() > 24 * count:
                cells.notes.append("a day's 25th hour dated as its last step")
            return (numbers.clip(max=24 * count) - 1) * np.timedelta64(3600 // count, "s")
    if numbers.max() > 24:
        problem = "counts neither hours, half hours nor quarters. Fix it, or pass --skip-columns."
        raise cells.error(numbers.argmax(), column, problem)
    return None
