"""The sections and lines that the three SMPS files are made of."""

import math
from dataclasses import dataclass
from pathlib import Path

from methods import InputError


@dataclass(frozen=True, slots=True)
class Line:
    """The words of one line."""

    path: Path
    number: int
    words: list[str]

    def error(self, message: object) -> InputError:
        """Return an error that names this line."""
        return InputError(f"{self.path}, line {self.number}: {message}")

    def value(self, position: int) -> float:
        """Return one of the words as a number."""
        word = self.words[position]
        try:
            value = float(word.upper().replace("D", "E"))  # as Fortran writes an exponent
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.error(f'"{word}" is not a number.')
        return value

    def expect(self, counts: tuple[int, ...], what: str) -> None:
        """Refuse the line unless it has one of these numbers of words."""
        if len(self.words) not in counts:
            raise self.error(f'expected {what}, but found "{" ".join(self.words)}".')


def sections(text: str, path: Path) -> list[tuple[Line, list[Line]]]:
    """Return each section's heading, in capitals, with its indented lines."""
    found: list[tuple[Line, list[Line]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := line.split()) or line.startswith("*"):
            continue
        if words[0].upper() == "ENDATA":
            return found
        if found and line[0].isspace():
            found[-1][1].append(Line(path, number, words))
        else:
            found.append((Line(path, number, line.upper().split()), []))
    raise InputError(f"{path} does not end with ENDATA, so it may have been cut short.")
