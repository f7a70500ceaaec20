"""Find the columns that the options `columns` and `skip_columns` name."""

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
    matched: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def choose(self, names: Sequence[str], prefix: str) -> list[int]:
        """Return the positions of the wanted columns among one file's `names`."""
        self.offered += [prefix + name for name in names]
        wanted = self._match(self.options.columns, names, prefix)
        skipped = self._match(self.options.skip_columns, names, prefix)
        return sorted((wanted if self.options.columns else set(range(len(names)))) - skipped)

    def check_all_matched(self) -> None:
        """Refuse a name or pattern that matched no column in any file."""
        unmatched = [
            each
            for each in (*self.options.columns, *self.options.skip_columns)
            if each not in self.matched
        ]
        for pattern in (
            part for each in unmatched for part in _split_names(each) if part not in self.matched
        ):
            if some := [self.offered[n] for n in _matching(f"{pattern}*", self.offered, "")][1:]:
                raise InputError(
                    f'no column is named just "{pattern}". For the {len(some) + 1} that start so, '
                    f'such as "{some[0]}", write "{pattern}*".'
                )
            raise unknown("column", pattern, self.offered)

    def _match(self, patterns: Sequence[str], names: Sequence[str], prefix: str) -> set[int]:
        found = {pattern: _matching(pattern, names, prefix) for pattern in patterns}
        parts = [
            part for pattern in patterns if not found[pattern] for part in _split_names(pattern)
        ]
        found |= {part: _matching(part, names, prefix) for part in parts if part not in found}
        self.matched.update(pattern for pattern, columns in found.items() if columns)
        return {column for columns in found.values() for column in columns}


def exact_names(patterns: Sequence[str]) -> set[str]:
    """The names in `patterns`, normalised for comparison.

    Wildcards are not expanded, since they are too loose to change a column's role.
    """
    return {plain(name) for pattern in patterns for name in (pattern, *_split_names(pattern))}


def _split_names(text: str) -> list[str]:
    """Split a list of names at its commas."""
    return [part.strip() for part in text.split(",")]


def _matching(pattern: str, names: Sequence[str], prefix: str) -> list[int]:
    wild = re.escape(plain(pattern)).replace(r"\*", ".*").replace(r"\?", ".")
    exact = [n for n, name in enumerate(names) if pattern in (name, prefix + name)]
    return exact or [
        n
        for n, name in enumerate(names)
        if re.fullmatch(wild, plain(name)) or re.fullmatch(wild, plain(prefix + name))
    ]
