"""Cells as text, within limits on their number: a file's in a `Grid`, and a table's in `Cells`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from methods import InputError
from methods.errors import unknown
from runner.files.reading.spelling import Mask, Positions, Texts, are_missing, matches

LIMITS = {
    "bytes": 2_000_000_000,
    "rows": 10_000_000,
    "columns": 20_000,
    "cells": 200_000_000,
    "characters in a line": 4_000_000,
}


class Batch(NamedTuple):
    """Consecutive rows of a file, padded to the same width."""

    lines: Positions
    widths: Positions
    columns: list[Texts]


class NoTableError(InputError):
    """A file or sheet is empty, or holds only text."""


class TooLargeError(InputError):
    """A file or table exceeds one of the `LIMITS`."""


@dataclass(frozen=True)
class Grid:
    """All cells of a file or sheet as text, before a table is found among them."""

    source: str
    is_delimited: bool
    columns: list[Texts]
    lines: Positions
    widths: Positions
    """How many cells each row had before it was padded."""
    filled: Positions
    """How many cells of each row are not empty."""
    extents: Positions
    """How many cells each row has up to its last that is not empty."""

    def row(self, position: int) -> list[str]:
        cells = self.columns[: self.extents[position]]
        return [column[int(position)].as_py() for column in cells]

    def rows(self, positions: Positions) -> list[tuple[str, ...]]:
        return list(zip(*(pick(each, positions).to_pylist() for each in self.columns), strict=True))


@dataclass
class Cells:
    """The cells of one table by column, with its column names and line numbers."""

    source: str
    names: list[str]
    columns: list[Texts]
    """Text, but floats and timestamps where the format or the short cut gives them."""
    lines: Positions
    notes: list[str] = field(default_factory=list)
    """How the file was understood."""
    separator: str = ""
    preamble: str = ""
    decimal: str | None = None
    """The decimal mark, if some columns have been converted with it already."""
    has_starts: bool = False
    """Whether times that the file gives as ends or as numbers have become the steps' starts."""

    @property
    def span(self) -> str:
        return f"lines {self.lines[0]}-{self.lines[-1]}"

    def find(self, name: str, option: str) -> int:
        """Return the position of the column `name`. An error cites the `option` that named it."""
        for spell in (str, plain):
            names = [spell(each) for each in self.names]
            if spell(name) in names:
                return names.index(spell(name))
        raise InputError(f"{self.source}, `{option}`: {unknown('column', name, self.names)}")

    def texts(self, column: int) -> Texts:
        texts = self.columns[column].cast(pa.string())
        return pc.fill_null(texts, "") if texts.null_count else texts

    def mostly(self, column: int, pattern: str) -> bool:
        """Whether at least half of the first 100 cells match `pattern`, missing ones aside."""
        top = self.columns[column][:100].cast(pa.string()).drop_null()
        top = top.filter(~are_missing(top))
        return bool(len(top) and matches(top, pattern).mean() >= 0.5)

    def mostly_text(self, column: int, pattern: str) -> bool:
        """Whether the column is not one of floats, and mostly matches `pattern`."""
        return not pa.types.is_floating(self.columns[column].type) and self.mostly(column, pattern)

    def name(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def error(self, row: int | np.integer[Any], column: int, problem: str) -> InputError:
        cell = self.texts(column)[int(row)].as_py()
        return InputError(
            f'{self.source}, line {self.lines[row]}, column "{self.name(column)}": '
            f'"{cell[:60]}" {problem}'
        )

    def refuse(self, wrong: Mask, column: int, problem: str) -> None:
        """Raise the error for the first cell that is `wrong`, if any is."""
        if wrong.any():
            raise self.error(wrong.argmax(), column, problem)


def pick(column: Texts, rows: Positions) -> Texts:
    """The cells at ascending `rows`. Arrow's own `take` would first copy the whole column."""
    return column[rows[0] : rows[-1] + 1].take(rows - rows[0]) if len(rows) else column[:0]


def plain(name: str) -> str:
    """Normalise a name for comparison: no case, and single spaces."""
    return " ".join(name.casefold().split())


def batch_of(source: str, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> Batch:
    widths = np.array(list(map(len, rows)), dtype=np.int64)
    check_shape(source, len(rows), widths.max())
    columns = [pa.array(each, pa.string()) for each in zip_longest(*rows, fillvalue="")]
    return Batch(np.array(lines, dtype=np.int64), widths, columns or [pa.repeat("", len(rows))])


def grid_of(source: str, batches: Iterable[Batch], *, is_delimited: bool = True) -> Grid:
    pieces: list[list[Texts]] = []
    facts, count, width = [], 0, 0
    for lines, widths, columns in batches:
        count, width = count + len(lines), max(width, len(columns))
        check_shape(source, count, width)
        pieces.append(list(map(trimmed, columns)))
        filled = np.array([np.asarray(pc.binary_length(each)) > 0 for each in pieces[-1]])
        extents = (len(columns) - filled[::-1].argmax(axis=0)) * filled.any(axis=0)
        facts.append((lines, widths, filled.sum(axis=0), extents))
    if not any(filled.any() for _, _, filled, _ in facts):
        raise NoTableError(f"{source} has no rows of data.")
    for piece in pieces:
        piece += [pa.repeat("", len(piece[0])) for _ in range(len(piece), width)]
    columns = list(map(pa.chunked_array, zip(*pieces, strict=True)))
    return Grid(source, is_delimited, columns, *map(np.concatenate, zip(*facts, strict=True)))


def trimmed(column: Texts) -> Texts:
    """Return the cells without surrounding white space.

    The bytes are searched first, which is much faster than trimming cells that have none.
    """
    characters = np.frombuffer(column.buffers()[2] or b"", dtype=np.int8)
    return column if characters.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(column)


def check_limit(source: object, unit: str, count: int) -> None:
    if count > LIMITS[unit]:
        raise TooLargeError(
            f"{source} has more than {LIMITS[unit]:,} {unit}, which is the limit. "
            "Save the part that you need as a smaller file."
        )


def check_shape(source: object, rows: int, columns: int) -> None:
    check_limit(source, "rows", rows)
    check_limit(source, "columns", columns)
    check_limit(source, "cells", rows * columns)
