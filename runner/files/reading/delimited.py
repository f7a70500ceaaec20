"""CSV and its kin: find the encoding and the separator, and split the lines.

A large, regular file takes a short cut, `_in_bulk`, on which its numbers are never held as text.
Its first lines are laid out the general way. Any later line that is not simply one more row like
them ends the short cut, and the general way reads the file and names the fault.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from methods import InputError
from runner.files.reading import grid, spelling
from runner.files.reading.grid import LIMITS, Batch, Cells, check_limit, plain
from runner.files.reading.layout import find_table
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import Texts, is_value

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
_BULK_BLOCK, _COLUMNS_A_BLOCK = 1 << 20, 250  # bytes; each column of each block has a fixed cost
_BLOCKS_AT_ONCE, _MOST_THREADS = 16, 4
_TRIAL_ROWS = 20
_PLAIN = {mark: re.compile(rf"[-+]?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?") for mark in ".,"}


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
    first = _next_lines(source, text)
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
    cells = find_table(grid.grid_of(source, _batches(source, first, rest, separator)), options)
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
        cells, last = _read_bulk(top, file, text.encoding, options)
        if spelling.is_word(last.partition(separator)[0].strip(' "')):
            laid_out([*lines, last])  # or it is a total
    except grid.TooLargeError:
        raise
    except (IrregularError, InputError):
        file.seek(position)
        return None
    return cells


def _next_lines(source: str, text: IO[str]) -> str:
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
        block = _next_lines(source, text)


def _split_regular(source: str, block: str, separator: str, line: int) -> Batch | None:
    """Split a block with Arrow. Return None unless its lines are rows of the same width."""
    has_odd_quotes = '"' in block and (block.count('"') % 2 or f"{separator} " in block)
    if has_odd_quotes or separator == " " or not separator.isascii():
        return None
    width = len(next(_rows([block[: block.find("\n")][: csv.field_size_limit()]], separator)))
    check_limit(source, "columns", width)
    names = list(map(str, range(width)))
    types = dict.fromkeys(names, pa.string())
    as_text = arrow_csv.ConvertOptions(check_utf8=False, column_types=types)
    columns = _parse_lines(block.encode(), names, separator, as_text)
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
    return grid.batch_of(source, numbers, rows), line


class IrregularError(Exception):
    """The file is not regular enough for the short cut, and must be read the general way."""


def _read_bulk(
    top: Cells, file: IO[bytes], encoding: str, options: ReadOptions
) -> tuple[Cells, str]:
    """Read the whole table whose first rows are `top`. Return it and the text of its last line."""
    if "\n,".encode(encoding) != b"\n," or top.separator == " " or not top.separator.isascii():
        raise IrregularError
    missing = spelling.missing_marks(*options.missing_value).to_pylist()
    trials = [
        [cell for cell in column[:_TRIAL_ROWS].to_pylist() if cell.lower() not in missing]
        for column in top.columns
    ]
    mark = options.decimal or _decimal_mark(trials, top.separator)
    types = _types(top, trials, mark, options)
    nulls = {spell(each) for each in missing for spell in (str.lower, str.upper, str.title)}
    convert = arrow_csv.ConvertOptions(
        column_types=types, null_values=sorted(nulls), decimal_point=mark
    )
    parse = partial(_convert, encoding, top.separator, convert, list(types))

    parts: list[list[Texts]] = []
    blocks = _byte_blocks(
        file, top.lines[0] - 1, _BULK_BLOCK * (1 + len(types) // _COLUMNS_A_BLOCK)
    )
    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as pool:
        while some := list(pool.map(parse, islice(blocks, _BLOCKS_AT_ONCE))):
            parts += [columns for columns, _ in some]
            count, last = sum(len(columns[0]) for columns in parts), some[-1][1]
            grid.check_shape(top.source, count, len(types))
    columns = list(map(pa.chunked_array, zip(*parts, strict=True)))
    return replace(top, columns=columns, lines=top.lines[0] + np.arange(count), decimal=mark), last


def _decimal_mark(trials: list[list[str]], separator: str) -> str:
    """The decimal mark of the first number in which it cannot be a thousands mark."""
    if separator == ",":
        return "."
    for cell in (cell for cells in trials for cell in cells):
        if found := re.fullmatch(r"-?\d+([.,])(?:\d\d?|\d{4,})", cell):
            return found[1]
    raise IrregularError


def _types(top: Cells, trials: list[list[str]], mark: str, options: ReadOptions) -> dict[str, Any]:
    """The Arrow type of each column, by its position.

    Columns that may label the rows stay text, so that `007` is not taken for 7.
    """
    named = {plain(name) for name in (*options.time_column, options.series_column) if name}
    types = {}
    for number, (name, cells) in enumerate(zip(top.names, trials, strict=True)):
        is_plain = all(map(_PLAIN[mark].fullmatch, cells))
        if not is_plain and any(re.fullmatch(spelling.NUMBER, cell) for cell in cells):
            raise IrregularError
        is_whole = all(map(str.isdigit, cells))
        is_timed = is_whole and (
            spelling.MENTIONS_TIME.search(name) or spelling.STEP_HEADING.fullmatch(name)
        )
        is_label = (
            number == 0
            or plain(name) in named
            or spelling.LABEL_HEADING.fullmatch(name)
            or is_timed
        )
        types[str(number)] = pa.float64() if is_plain and not is_label else pa.string()
    if pa.float64() not in types.values():
        raise IrregularError
    return types


def _byte_blocks(file: IO[bytes], skipped: int, size: int) -> Iterator[bytearray]:
    """Yield blocks of whole lines after the first `skipped`, each without its final line end."""
    file.seek(0)
    longest = LIMITS["characters in a line"]
    if any(b"\r" in file.readline(longest)[:-2] for _ in range(skipped)):
        raise IrregularError
    while block := bytearray(file.read(size)):
        block += (end := file.readline(longest))
        breaks = 0
        while block.endswith((b"\r", b"\n")):
            breaks += block.pop() == ord("\n")
        if len(end) == longest or not block or (breaks > 1 and file.read(1)):
            raise IrregularError
        yield block


def _convert(
    encoding: str, separator: str, convert: Any, names: list[str], block: bytes | bytearray
) -> tuple[list[Texts], str]:
    """The block's columns, and its last line."""
    block = block if block.isascii() else block.decode(encoding).encode()
    has_quotes = b'"' in block
    if b"\0" in block or (has_quotes and (b' "' in block or block.count(b'"') % 2)):
        raise IrregularError
    if not (table := _parse_lines(block, names, separator, convert)):
        raise IrregularError
    columns = [grid.trimmed(each) if each.type == pa.string() else each for each in table]
    # Such a row may be empty, or a comment.
    if pc.any(pc.or_(pc.equal(columns[0], ""), pc.starts_with(columns[0], "#"))).as_py():
        raise IrregularError
    return columns, block[block.rfind(b"\n") + 1 :].decode()


def _parse_lines(
    block: bytes | bytearray, names: list[str], separator: str, convert: Any
) -> list[Texts] | None:
    """Split UTF-8 lines into columns. Return None unless each is a row with a cell per name."""
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(block),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in block),
            convert,
        )
    except pa.ArrowInvalid:
        return None
    count = np.count_nonzero(np.frombuffer(block, np.uint8)[:-1] == ord("\n")) + 1
    if not names or len(table) != count:
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
