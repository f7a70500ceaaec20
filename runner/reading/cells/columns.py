"""Decide which columns are data, and read them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from methods import InputError
from methods.errors import unknown
from runner.reading.cells.labels import Labels
from runner.reading.cells.numbers import decimal_mark, has_numbers, read_numbers
from runner.reading.cells.numeric_times import is_numeric_time
from runner.reading.formats.grid import Cells, plain
from runner.reading.headings import CALENDAR_HEADING
from runner.reading.options import ReadOptions
from runner.reading.rows.block import Column
from runner.reading.spelling import all_match

_MANY_CELLS = 20_000_000  # from which it is worth the time to hand memory back early


@dataclass
class Wishes:
    """The user's choice of columns, which spans all files."""

    options: ReadOptions
    met: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def choose(self, names: Sequence[str], prefix: str) -> list[int]:
        self.offered += [prefix + name for name in names]
        wanted = self._matching(self.options.columns, names, prefix)
        skipped = self._matching(self.options.skip_columns, names, prefix)
        return sorted((wanted if self.options.columns else set(range(len(names)))) - skipped)

    def check_all_met(self) -> None:
        unmet = [
            each
            for each in (*self.options.columns, *self.options.skip_columns)
            if each not in self.met
        ]
        for pattern in (part for each in unmet for part in _listed(each) if part not in self.met):
            if some := [self.offered[n] for n in _matching(f"{pattern}*", self.offered, "")][1:]:
                raise InputError(
                    f'no column is named just "{pattern}". For the {len(some) + 1} that start so, '
                    f'such as "{some[0]}", write "{pattern}*".'
                )
            raise unknown("column", pattern, self.offered)

    def _matching(self, patterns: Sequence[str], names: Sequence[str], prefix: str) -> set[int]:
        chosen: set[int] = set()
        for pattern in patterns:
            parts = [pattern] if _matching(pattern, names, prefix) else _listed(pattern)
            for part in parts:
                chosen.update(found := _matching(part, names, prefix))
                self.met.update([part] if found else [])
        return chosen


def _listed(text: str) -> list[str]:
    """Commas part several names, unless a column has the whole text as its name."""
    return [part.strip() for part in text.split(",")]


def _matching(pattern: str, names: Sequence[str], prefix: str) -> list[int]:
    wild = re.escape(plain(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
    exact = [n for n, name in enumerate(names) if pattern in (name, prefix + name)]
    return exact or [
        n
        for n, name in enumerate(names)
        if re.fullmatch(wild, plain(name)) or re.fullmatch(wild, plain(prefix + name))
    ]


def data_columns(
    cells: Cells, candidates: Sequence[int], labels: Labels, options: ReadOptions
) -> list[int]:
    """Those of `candidates` that hold numbers which do more than restate the time."""
    named = {plain(name) for each in options.columns for name in (each, *_listed(each))}
    kept, left_out = [], dict[str, list[str]]()
    for column in candidates:
        name = cells.name(column)
        if not has_numbers(cells, column, options):
            if plain(name) in named:
                raise cells.error(0, column, "is not a number, nor is any cell below it.")
            if cells.names[column] or not all_match(cells.texts(column), ""):
                left_out.setdefault("no numbers", []).append(name)
        elif labels.times and plain(name) not in named and _is_calendar(cells, column):
            left_out.setdefault("calendar", []).append(name)
        else:
            kept.append(column)
    for reason, names in left_out.items():
        listed = ", ".join(f'"{name}"' for name in names[:5])
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        cells.notes.append(f"left out {listed}{more} ({reason})")
    return kept


def _is_calendar(cells: Cells, column: int) -> bool:
    name = cells.names[column]
    if column == 0 and not name:  # row numbers, as pandas and R write them
        return all_match(cells.texts(column), r"\d+")
    if not CALENDAR_HEADING.fullmatch(name):
        return is_numeric_time(cells, column)
    pattern = r"\d{4}" if plain(name) == "year" else r"[0-3]?\d?\d"
    return all_match(cells.texts(column), pattern + r"(?:\.0)?")


def read_columns(
    cells: Cells, columns: Sequence[int], others: Sequence[int], options: ReadOptions
) -> list[Column]:
    """The numbers of `columns`, whose text is given up. `others` help tell the decimal mark."""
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
