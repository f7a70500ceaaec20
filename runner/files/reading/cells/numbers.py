"""Read numbers exactly, however they are written."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from runner.files.reading.formats.grid import Cells
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import (
    NUMBER,
    Texts,
    are_missing,
    matches,
    number_pattern,
    unsigned_pattern,
)

_WRITTEN_WITH = {
    mark: number_pattern(f"(?:{unsigned_pattern(mark)}|(?i:inf|infinity))") for mark in ".,"
}
_TO_PLAIN = [
    ("[−–]", "-"),
    (r"[\p{Zs}'’%$€£¥₹]", ""),
    (r"^\((.*)\)$|^(.*)-$", r"-\1\2"),
    ("[kK]$", "e3"),
    ("M$", "e6"),
    ("B$", "e9"),
]
_PLAIN = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
_FEWEST_COUNTED = 5
_USUAL_MARKS = (-99.99, -999, -999.9, -999.99, -9999, -99999)


def has_numbers(cells: Cells, column: int, options: ReadOptions) -> bool:
    found = cells.columns[column]
    if not pa.types.is_string(found.type):
        return pa.types.is_floating(found.type) and any(
            pc.any(pc.is_finite(part)).as_py() for part in (found[:20], found)
        )
    return any(
        (matches(texts, NUMBER) & ~are_missing(texts, options.missing_value)).any()
        for texts in (found[:20], found)
    )


def counts_rows(cells: Cells, column: int) -> bool:
    """Whether the first cells are whole numbers that nearly always go up, or down, by 1."""
    top = cells.columns[column][:500]
    if (numbers := _cast(top)) is None:
        numbers = pd.to_numeric(top.cast(pa.string()).to_pandas(), errors="coerce").to_numpy(float)
    steps = np.diff(np.where(np.isinf(numbers) | (numbers != np.floor(numbers)), np.nan, numbers))
    return len(top) >= _FEWEST_COUNTED and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.9


def decimal_mark(
    cells: Cells, columns: Sequence[int], others: Sequence[int], options: ReadOptions
) -> str:
    """Return the decimal mark that most unambiguous numbers use.

    The numbers in `columns` decide; if none of them is unambiguous, those in `others` do.
    """
    if known := options.decimal or cells.decimal:
        return known
    columns = [each for each in columns if pa.types.is_string(cells.columns[each].type)]
    for voters, length in product((columns, others), (50, len(cells.lines))):
        votes = np.zeros(2, dtype=np.int64)
        for column in voters if columns else ():
            texts = cells.texts(column)[:length]
            texts = texts.filter(pc.match_substring_regex(texts, "[.,]"))
            point, comma = (matches(texts, _WRITTEN_WITH[mark]) for mark in ".,")
            votes += (point & ~comma).sum(), (comma & ~point).sum()
        if votes.any():
            return ".,"[votes.argmax()]
    for column in columns:
        _refuse_ambiguous(cells, column)
    return "."


def _refuse_ambiguous(cells: Cells, column: int) -> None:
    texts = cells.columns[column]
    doubtful = matches(texts, number_pattern(r"\d+,\d{3}"))
    # Semicolons go with decimal commas, and 987 beside 1.234 looks like a count.
    if cells.separator == ";" or (cells.separator == "\t" and matches(texts, r"-?\d{3}").any()):
        doubtful = doubtful | matches(texts, number_pattern(r"\d+\.\d{3}"))
    if doubtful.any():
        raise cells.error(
            doubtful.argmax(),
            column,
            'may have a decimal mark or a thousands mark. Pass `decimal="."` or `decimal=","`.',
        )


def read_numbers(cells: Cells, column: int, mark: str, options: ReadOptions) -> NDArray[np.float64]:
    """The column's numbers, with NaN where one is missing."""
    found = cells.columns[column]
    values = _cast(found) if mark == "." or pa.types.is_floating(found.type) else None
    if values is None:
        values = _parse(cells, column, mark, options.missing_value)
    if options.missing_value:
        marks = [_cast(pa.array([each.replace(",", ".")])) for each in options.missing_value]
        is_mark = np.isin(values, [each[0] for each in marks if each is not None])
        return np.where(is_mark, np.nan, values)
    _refuse_undeclared_mark(cells, column, values)
    return values


def _cast(texts: Texts) -> NDArray[np.float64] | None:
    try:
        texts[:20].cast(pa.float64())  # failing on all cells takes long
        return np.asarray(texts.cast(pa.float64()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _parse(cells: Cells, column: int, mark: str, marks: Sequence[str]) -> NDArray[np.float64]:
    texts = cells.texts(column)
    missing = are_missing(texts, marks)
    texts = pc.if_else(missing, None, texts)
    if mark == "." and (values := _cast(texts)) is not None:
        return values
    valid = matches(pc.fill_null(texts, "0"), _WRITTEN_WITH[mark])
    _refuse_mixed_percent(cells, column, texts)
    texts = pc.replace_substring(texts, "," if mark == "." else ".", "")
    texts = pc.replace_substring(texts, ",", ".")
    if valid.all() and (values := _cast(texts)) is not None:
        return values
    for pattern, replacement in _TO_PLAIN:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    wrong = ~(valid & matches(pc.fill_null(texts, "0"), _PLAIN))
    if wrong.any():
        row = int(wrong.argmax())
        problem = "is not a number. Fix the cell, or pass `missing_value` or `skip_columns`."
        if not valid[row] and matches(cells.texts(column)[row : row + 1], NUMBER)[0]:
            problem = f'does not fit the decimal mark "{mark}". Fix the cell or pass `decimal`.'
        raise cells.error(row, column, problem)
    return np.asarray(texts.cast(pa.float64()))


def _refuse_mixed_percent(cells: Cells, column: int, texts: Texts) -> None:
    signed = pc.match_substring(texts, "%")
    if pc.any(signed).as_py():
        bare = matches(pc.fill_null(texts, ""), r"[-+\d.,]*[1-9][\d.,]*")
        if bare.any():
            raise cells.error(bare.argmax(), column, "lacks the % of other cells. Fix the cell.")


def _refuse_undeclared_mark(cells: Cells, column: int, values: NDArray[np.float64]) -> None:
    least = np.fmin.reduce(values)
    if least not in _USUAL_MARKS:
        return
    if f"{least:g}" in cells.preamble:
        problem = (
            "is mentioned above the table, and may mark a missing value. "
            f'If so, pass `missing_value={least:g}`; if not, `missing_value="none"`.'
        )
        raise cells.error(np.nanargmin(values), column, problem)
    cells.notes.append(f"{least:g} read as a number (see `missing_value`)")
