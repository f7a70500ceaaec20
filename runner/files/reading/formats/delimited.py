"""CSV and its kin: find the encoding and the separator, and split the lines."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, cast

import numpy as np
import pyarrow as pa
from pyarrow.csv import ConvertOptions

from methods import InputError
from runner.files.reading.formats.bulk import IrregularError, parse_lines, read_bulk
from runner.files.reading.formats.grid import (
    LIMITS,
    Batch,
    Cells,
    TooLargeError,
    batch_of,
    check_limit,
    grid_of,
)
from runner.files.reading.formats.layout import find_table
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import is_value, is_word

_BLOCK = 1 << 20
_TOP_LINES = 300
_ONE_COLUMN = "\x1f"
_SEPARATORS = {
    _ONE_COLUMN: "one column",
    "\t": "tabs",
    ";": "semicolons",
    ",": "commas",
    "|": "bars",
}


def read_delimited(source: str, file: IO[bytes], options: ReadOptions) -> Cells:
    for encoding in [options.encoding] if options.encoding else _encodings(file.read(4)):
        file.seek(0)
        try:
            text = io.TextIOWrapper(file, encoding)
        except (LookupError, ValueError):
            raise InputError(f'`encoding`: "{encoding}" is not a known encoding.') from None
        try:
            cells = _read(source, text, options)
        except UnicodeError:
            continue
        finally:
            text.detach()
        cells.notes[:0] = [] if encoding == "utf-8" else [encoding]
        return cells
    raise InputError(f"{source} is not text in {encoding}. Name its encoding with `encoding`.")


def _encodings(start: bytes) -> list[str]:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return ["utf-32"]
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return ["utf-16"]
    if 0 in start[:2]:
        return ["utf-16-le" if start[0] else "utf-16-be"]
    return ["utf-8", "cp1252"]


def _read(source: str, text: io.TextIOWrapper, options: ReadOptions) -> Cells:
    first = _block(source, text)
    is_large, first = len(first) >= _BLOCK, first.lstrip("\ufeff")
    if re.match(r'\s*(<(!doctype|html|\?xml)|\[?\s*\{\s*")', first[:200], re.IGNORECASE):
        raise InputError(f"{source} is a web page, XML or JSON, not a table. Download it as CSV.")
    if stated := re.match(r'"?sep=([^"\n])"?(?=\n)', first):
        first = first[stated.end() :]
    separator = options.separator or (stated[1] if stated else _separator(first))
    cells = _in_bulk(source, first, text, separator, options) if is_large else None
    cells = cells or _table(source, first, text, separator, options)
    between = (_SEPARATORS | {" ": "spaces"}).get(separator, f'"{separator}"')
    cells.notes[:0] = between, cells.span
    return cells


def _table(source: str, first: str, rest: IO[str], separator: str, options: ReadOptions) -> Cells:
    cells = find_table(grid_of(source, _batches(source, first, rest, separator)), options)
    cells.separator = separator
    return cells


def _in_bulk(
    source: str, first: str, text: io.TextIOWrapper, separator: str, options: ReadOptions
) -> Cells | None:
    """Read the table by the short cut. Return None unless it runs unbroken to the file's end."""
    file = cast(IO[bytes], text.buffer)
    lines, position = first.split("\n", _TOP_LINES)[:-1], file.tell()

    def laid_out(lines: list[str]) -> Cells:
        cells = _table(source, "\n".join(lines) + "\n", io.StringIO(), separator, options)
        if cells.lines[0] + len(cells.lines) != len(lines) + 1:
            raise IrregularError
        return cells

    try:
        top = laid_out(lines)
        cells, last = read_bulk(top, file, text.encoding, options)
        if is_word(last.partition(separator)[0].strip(' "')):
            laid_out([*lines, last])  # or it is a total
    except TooLargeError:
        raise
    except (IrregularError, InputError):
        file.seek(position)
        return None
    return cells


def _block(source: str, text: IO[str]) -> str:
    """Read the next block of whole lines."""
    block, end = text.read(_BLOCK), text.readline(LIMITS["characters in a line"] + 1)
    check_limit(source, "characters in a line", len(end) + len(block) - block.rfind("\n") - 1)
    if "\0" in block:
        raise InputError(f"{source} is not a CSV, xlsx or Parquet file, or needs `encoding`.")
    return block + end


def _separator(text: str) -> str:
    """The separator that leaves the least text that is neither a number nor a time."""
    lines = [line[:1000] for line in text.split("\n", 300)[:300] if not line.startswith("#")]
    lines = lines[:30] + lines[30::10]

    def unexplained(separator: str) -> int:
        cells = (cell.strip() for line in lines for cell in next(_rows([line], separator)))
        return sum(len(cell) for cell in cells if not is_value(cell))

    if not unexplained(","):  # no names that would show 1,5 to be one number
        return ","
    best = min(_SEPARATORS, key=unexplained)
    # Spaces also occur within names, times and numbers, so they must explain much more.
    has_pairs = any(sum(map(is_value, line.split())) > 1 for line in lines)
    if best == _ONE_COLUMN and has_pairs and unexplained(" ") < 0.7 * unexplained(best):
        return " "
    return best


def _rows(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _batches(source: str, block: str, text: IO[str], separator: str) -> Iterator[Batch]:
    line = 1
    while block:
        if batch := _split_regular(source, block, separator, line):
            line += len(batch.lines)
        else:
            batch, line = _split_any(source, block, text, separator, line)
        yield batch
        block = _block(source, text)


def _split_regular(source: str, block: str, separator: str, line: int) -> Batch | None:
    """Split a block with Arrow. Return None unless its lines are rows of the same width."""
    has_odd_quotes = '"' in block and (block.count('"') % 2 or f"{separator} " in block)
    if has_odd_quotes or separator == " " or not separator.isascii():
        return None
    width = len(next(_rows([block[: block.find("\n")][: csv.field_size_limit()]], separator)))
    check_limit(source, "columns", width)
    names = list(map(str, range(width)))
    as_text = ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string()))
    columns = parse_lines(block.encode(), names, separator, as_text)
    if not columns:
        return None
    return Batch(line + np.arange(len(columns[0])), np.full(len(columns[0]), width), columns)


def _split_any(
    source: str, block: str, rest: IO[str], separator: str, line: int
) -> tuple[Batch, int]:
    """The block's rows and the next line's number. A quoted cell may reach into `rest`."""
    lines = io.StringIO(block)
    numbers, rows = [], []
    for first in lines:
        try:
            row = next(_rows([first.rstrip("\n") + "\n"], separator))
            is_open = bool(row) and row[-1].endswith("\n") and not first.startswith("#")
            if is_open:
                row = next(_rows(chain([first], lines, iter(rest.readline, "")), separator, True))
        except csv.Error:
            raise InputError(
                f"{source}, line {line}: a quotation mark is not closed, or a cell is too long."
            ) from None
        numbers.append(line)
        rows.append(row)
        line += 1 + (sum(cell.count("\n") for cell in row) if is_open else 0)
    return batch_of(source, numbers, rows), line
