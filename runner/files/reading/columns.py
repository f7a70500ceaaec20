"""Decide which columns are data, and read their numbers exactly, however they are written."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from methods import InputError
from methods.errors import unknown
from runner.files.reading import spelling
from runner.files.reading.block import Column
from runner.files.reading.grid import Cells, plain
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Texts, all_match, are_missing, matches
from runner.files.reading.times import is_numeric_time

_MANY_CELLS = 20_000_000  # from which it is worth the time to hand memory back early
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


def data_columns(
    cells: Cells, candidates: Sequence[int], has_times: bool, options: ReadOptions
) -> tuple[list[int], list[int]]:
    """Return the `candidates` that are data, and those that count the rows.

    Data are numbers, but no calendar columns, and no counters unless there is nothing else.
    """
    named, has_clock = exact_names(options.columns), has_times or options.start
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
    counters = [n for n in kept if plain(cells.name(n)) not in named and _counts_rows(cells, n)]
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
    if not spelling.CALENDAR_HEADING.fullmatch(name):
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


@dataclass
class ColumnChoice:
    """The user's choice of columns, which spans all files."""

    options: ReadOptions
    matched: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def choose(self, names: Sequence[str], prefix: str) -> list[int]:
        """Return the positions of the wanted columns among one file's `names`."""
        self.offered += [prefix + name for name in names]
        wanted = self._match(self.options.columns, names, prefix)
        skipped = self._match(self.options.skip_columns, names, prefix)
        return sorted((wanted if self.options.columns else set(range(len(names)))) - skipped)

    def check_all_matched(self) -> None:
        given = (*self.options.columns, *self.options.skip_columns)
        parts = (part for each in given if each not in self.matched for part in _split_names(each))
        for pattern in (part for part in parts if part not in self.matched):
            if some := [self.offered[n] for n in _matching(f"{pattern}*", self.offered, "")][1:]:
                raise InputError(
                    f'no column is named just "{pattern}". For the {len(some) + 1} that start so, '
                    f'such as "{some[0]}", write "{pattern}*".'
                )
            raise unknown("column", pattern, self.offered)

    def _match(self, patterns: Sequence[str], names: Sequence[str], prefix: str) -> set[int]:
        found = {pattern: _matching(pattern, names, prefix) for pattern in patterns}
        parts = [part for each in patterns if not found[each] for part in _split_names(each)]
        found |= {part: _matching(part, names, prefix) for part in parts if part not in found}
        self.matched.update(pattern for pattern, columns in found.items() if columns)
        return {column for columns in found.values() for column in columns}


def exact_names(patterns: Sequence[str]) -> set[str]:
    """The names in `patterns`, normalised for comparison.

    Wildcards are not expanded, since they are too loose to change a column's role.
    """
    return {plain(name) for pattern in patterns for name in (pattern, *_split_names(pattern))}


def _split_names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _matching(pattern: str, names: Sequence[str], prefix: str) -> list[int]:
    wild = re.escape(plain(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
    forms = list(enumerate((name, prefix + name) for name in names))
    exact = [n for n, both in forms if pattern in both]
    return exact or [n for n, both in forms if any(re.fullmatch(wild, plain(f)) for f in both)]


def has_numbers(cells: Cells, column: int, options: ReadOptions) -> bool:
    found = cells.columns[column]
    if not pa.types.is_string(found.type):
        return pa.types.is_floating(found.type) and any(
            pc.any(pc.is_finite(part)).as_py() for part in (found[:20], found)
        )
    return any(
        (matches(texts, spelling.NUMBER) & ~are_missing(texts, options.missing_value)).any()
        for texts in (found[:20], found)
    )


def _counts_rows(cells: Cells, column: int) -> bool:
    """Whether the first cells are whole numbers that nearly always go up, or down, by 1."""
    top = cells.columns[column][:500]
    if (numbers := _cast(top)) is None:
        numbers = pd.to_numeric(top.cast(pa.string()).to_pandas(), errors="coerce").to_numpy(float)
    is_whole = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    steps = np.diff(np.where(is_whole, numbers, np.nan))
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
            point, comma = (matches(texts, spelling.NUMBER_WITH[mark]) for mark in ".,")
            votes += (point & ~comma).sum(), (comma & ~point).sum()
        if votes.any():
            return ".,"[votes.argmax()]
    for column in columns:
        _refuse_ambiguous(cells, column)
    return "."


def _refuse_ambiguous(cells: Cells, column: int) -> None:
    texts = cells.columns[column]
    doubtful = matches(texts, spelling.number_pattern(r"\d+,\d{3}"))
    # Semicolons go with decimal commas, and 987 beside 1.234 looks like a count.
    if cells.separator == ";" or (cells.separator == "\t" and matches(texts, r"-?\d{3}").any()):
        doubtful = doubtful | matches(texts, spelling.number_pattern(r"\d+\.\d{3}"))
    problem = 'may have a decimal mark or a thousands mark. Pass `decimal="."` or `decimal=","`.'
    cells.refuse(doubtful, column, problem)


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
    valid = matches(pc.fill_null(texts, "0"), spelling.NUMBER_WITH[mark])
    if pc.any(pc.match_substring(texts, "%")).as_py():
        bare = matches(pc.fill_null(texts, ""), r"[-+\d.,]*[1-9][\d.,]*")
        cells.refuse(bare, column, "lacks the % of other cells. Fix the cell.")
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
        if not valid[row] and matches(cells.texts(column)[row : row + 1], spelling.NUMBER)[0]:
            problem = f'does not fit the decimal mark "{mark}". Fix the cell or pass `decimal`.'
        raise cells.error(row, column, problem)
    return np.asarray(texts.cast(pa.float64()))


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
