"""The short cut for a large, regular text file: its numbers are never held as text.

The file's first lines have been laid out the general way. Any later line that is not simply one
more row like them ends the short cut, and the general way reads the file and names the fault.
"""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from runner.files.reading.formats.grid import LIMITS, Cells, check_shape, plain, trimmed
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import NUMBER, Texts, may_label, missing_words

_BLOCK, _COLUMNS_A_BLOCK = 1 << 20, 250  # bytes; each column of each block has a fixed cost
_BLOCKS_AT_ONCE, _MOST_THREADS = 16, 4
_TRIAL_ROWS = 20
_PLAIN = {mark: re.compile(rf"[-+]?\d+(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?") for mark in ".,"}
_NUMBER = re.compile(NUMBER)


class IrregularError(Exception):
    """The file is not regular enough for the short cut, and must be read the general way."""


def read_bulk(
    top: Cells, file: IO[bytes], encoding: str, options: ReadOptions
) -> tuple[Cells, str]:
    """Read the whole table whose first rows are `top`. Return it and the text of its last line."""
    if "\n,".encode(encoding) != b"\n," or top.separator == " " or not top.separator.isascii():
        raise IrregularError
    missing = missing_words(options.missing_value)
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
    parse = partial(_parse, encoding, top.separator, convert, list(types))

    parts: list[list[Texts]] = []
    blocks = _blocks(file, top.lines[0] - 1, _BLOCK * (1 + len(types) // _COLUMNS_A_BLOCK))
    with ThreadPoolExecutor(min(pa.cpu_count(), _MOST_THREADS)) as pool:
        while some := list(pool.map(parse, islice(blocks, _BLOCKS_AT_ONCE))):
            parts += [columns for columns, _ in some]
            count, last = sum(len(columns[0]) for columns in parts), some[-1][1]
            check_shape(top.source, count, len(types))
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
        if not is_plain and any(map(_NUMBER.fullmatch, cells)):
            raise IrregularError
        is_whole = all(map(str.isdigit, cells))
        is_label = number == 0 or plain(name) in named or may_label(name, is_whole=is_whole)
        types[str(number)] = pa.float64() if is_plain and not is_label else pa.string()
    if pa.float64() not in types.values():
        raise IrregularError
    return types


def _blocks(file: IO[bytes], skipped: int, size: int) -> Iterator[bytearray]:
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


def _parse(
    encoding: str, separator: str, convert: Any, names: list[str], block: bytes | bytearray
) -> tuple[list[Texts], str]:
    """The block's columns, and its last line."""
    block = block if block.isascii() else block.decode(encoding).encode()
    has_quotes = b'"' in block
    if b"\0" in block or (has_quotes and (b' "' in block or block.count(b'"') % 2)):
        raise IrregularError
    table = parse_lines(block, names, separator, convert)
    if table is None:
        raise IrregularError
    columns = [trimmed(each) if each.type == pa.string() else each for each in table]
    # Such a row may be empty, or a comment.
    if pc.any(pc.or_(pc.equal(columns[0], ""), pc.starts_with(columns[0], "#"))).as_py():
        raise IrregularError
    return columns, block[block.rfind(b"\n") + 1 :].decode()


def parse_lines(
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
    return [
        each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns
    ]
