"""Tell a file's format by its content, unpack it, and read its cells: text, xlsx or Parquet."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, cast
from warnings import catch_warnings
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from methods import InputError
from methods.errors import unknown
from runner.files.reading import grid
from runner.files.reading.delimited import read_delimited
from runner.files.reading.grid import Batch, Cells, check_limit, check_shape, plain
from runner.files.reading.layout import find_table
from runner.files.reading.options import ReadOptions

_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1"
_OTHER_FORMATS = {
    "an old or locked Excel": (b"\xd0\xcf\x11\xe0",),
    "a NetCDF or HDF5": (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "a GRIB": (b"GRIB\0", b"GRIB\xff"),
    "a PDF, SQLite or Feather": (b"%PDF-", b"SQLite format 3\0", b"ARROW1\0"),
    "a NumPy, pickle or MATLAB": (b"\x93NUMPY", b"\x80\x04", b"\x80\x05", b"MATLAB 5.0 MAT"),
    "a 7z, xz, bzip2 or zstd": (b"7z\xbc", b"\xfd7zXZ", b"BZh91AY", b"(\xb5/\xfd"),
}


def read_cells(path: Path, options: ReadOptions) -> Cells:
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            check_limit(path, "bytes", path.stat().st_size)
            if not file.seekable():
                file = io.BytesIO(b"".join(_blocks(str(path), file)))
            return _by_format(str(path), _unpacked(str(path), file, stack), options)
    except (OSError, EOFError, zlib.error, BadZipFile, NotImplementedError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"cannot read {path}: {reason}.") from None


def _by_format(source: str, file: IO[bytes], options: ReadOptions) -> Cells:
    start = _magic_bytes(file)
    if start.startswith(_ZIP):
        # openpyxl has no error type of its own for a damaged file, and warns about styles.
        with _reading(source, "a workbook: {}.", Exception), catch_warnings(action="ignore"):
            return _read_workbook(source, file, options)
    for name, marks in _OTHER_FORMATS.items():
        if start.startswith(marks):
            raise InputError(f"{source} is {name} file, which is not read. Save it as xlsx or CSV.")
    if options.sheet:
        raise InputError(f"{source} is not a workbook, so `sheet` does not apply. Try `table`.")
    if start.startswith(_PARQUET):
        with _reading(source, "Parquet: {}", pa.ArrowException, ValueError, KeyError):
            return _read_parquet(source, file)
    return read_delimited(source, file, options)


@contextmanager
def _reading(source: str, message: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's `errors` into an input error. `message` has a place for their text."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise InputError(f"cannot read {source} as {message.format(error)}") from None


def _unpacked(source: str, file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    if _magic_bytes(file).startswith(_GZIP):
        file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file)))
        for _ in _blocks(f"{source}, unpacked,", file):  # the size that gzip states wraps at 4 GB
            pass
    if not _magic_bytes(file).startswith(_ZIP):
        return file
    archive = stack.enter_context(ZipFile(file))
    members = [each for each in archive.infolist() if not each.filename.startswith("__MACOSX")]
    check_limit(f"{source}, unpacked,", "bytes", sum(each.file_size for each in members))
    if "[Content_Types].xml" in archive.namelist():
        return file
    members = [each for each in members if not each.filename.endswith("/")]
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(f"{source} is an archive of several or locked files. Unpack it first.")
    return stack.enter_context(archive.open(members[0]))


def _blocks(source: str, file: IO[bytes]) -> Iterator[bytes]:
    size = 0
    for block in iter(partial(file.read, 1 << 20), b""):
        check_limit(source, "bytes", size := size + len(block))
        yield block


def _magic_bytes(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(16)
    file.seek(0)
    return start


def _read_parquet(source: str, file: IO[bytes]) -> Cells:
    parquet = pq.ParquetFile(file)
    facts = parquet.metadata
    check_shape(source, facts.num_rows, facts.num_columns)
    size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
    check_limit(f"{source}, unpacked,", "bytes", size)
    table = parquet.read(use_threads=False)
    if not table.num_rows or not table.num_columns:
        raise InputError(f"{source} has no rows of data.")
    table.validate(full=True)
    # pandas stores the labels of the rows last.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    order = sorted(range(table.num_columns), key=lambda n: table.field(n).name not in index)
    table = table.select(order)
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    columns = list(map(_parquet_column, table.columns))
    return Cells(source, names, columns, np.arange(table.num_rows) + 1, ["Parquet"], ",")


def _parquet_column(column: Any) -> Any:
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    if pa.types.is_timestamp(column.type):
        return column
    if pa.types.is_nested(column.type):
        return pa.chunked_array([pa.repeat("", len(column))])
    return pc.utf8_trim_whitespace(pc.fill_null(column.cast(pa.string()), ""))


def _read_workbook(source: str, file: IO[bytes], options: ReadOptions) -> Cells:
    """The table on the sheet that was asked for, or on the first sheet that has one."""
    from openpyxl import load_workbook  # slow to import, and seldom needed

    sheets = load_workbook(file, read_only=True, data_only=True).worksheets
    errors = []
    for sheet in _candidates(source, sheets, options.sheet):
        try:
            whole = grid.grid_of(source, _batches(source, sheet), is_delimited=False)
            cells = find_table(whole, options)
        except grid.NoTableError as error:
            errors.append(error)
            continue
        others = f" of {len(sheets)} (see `sheet`)" if len(sheets) > 1 else ""
        cells.notes[:0] = f'sheet "{sheet.title}"{others}', cells.span
        return cells
    raise errors[0]


def _candidates(source: str, sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible")
    known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known |= {plain(sheet.title): sheet for sheet in sheets}
    if plain(wanted) not in known:
        raise InputError(f"{source}: {unknown('sheet', wanted, [each.title for each in sheets])}")
    return [known[plain(wanted)]]


def _batches(source: str, sheet: Any) -> Iterator[Batch]:
    sheet.reset_dimensions()  # some programs state them wrongly
    rows, line = sheet.iter_rows(values_only=True), 1
    while batch := [list(map(_text, row)) for row in islice(rows, 2000)]:
        yield grid.batch_of(source, range(line, line + len(batch)), batch)
        line += len(batch)


def _text(value: Any) -> str:
    if isinstance(value, datetime):  # stored as a fraction of days, so off by milliseconds
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # or its point could be taken for a thousands mark
    return "" if value is None else str(value)
