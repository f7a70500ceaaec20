"""Which columns `--columns` and `--skip-columns` mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from methods import InputError
from methods.errors import unknown
from runner.files.reading.formats.grid import plain
from runner.files.reading.options import ReadOptions


@dataclass
class ColumnChoice:
    """The user's choice of columns, which spans all files."""

    options: ReadOptions
    met: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def choose(self, names: Sequence[str], prefix: str) -> list[int]:
        self.offered += [prefix + name for name in names]
        wanted = self._meet(self.options.columns, names, prefix)
        skipped = self._meet(self.options.skip_columns, names, prefix)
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

    def _meet(self, patterns: Sequence[str], names: Sequence[str], prefix: str) -> set[int]:
        found = {pattern: _matching(pattern, names, prefix) for pattern in patterns}
        parts = [part for pattern in patterns if not found[pattern] for part in _listed(pattern)]
        found |= {part: _matching(part, names, prefix) for part in parts if part not in found}
        self.met.update(pattern for pattern, columns in found.items() if columns)
        return {column for columns in found.values() for column in columns}


def named_outright(patterns: Sequence[str]) -> set[str]:
    """The plain names among `patterns`. A wildcard is too loose to change a column's role."""
    return {plain(name) for pattern in patterns for name in (pattern, *_listed(pattern))}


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
