"""Tell a file's format by its content, unpack it, and hand it to the reader of that format."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, cast
from zipfile import BadZipFile, ZipFile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from methods import InputError
from runner.files.reading.formats.delimited import read_delimited
from runner.files.reading.formats.grid import Cells, check_limit, check_shape
from runner.files.reading.formats.workbook import read_workbook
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
    if start == _ZIP:
        return read_workbook(source, file, options)
    for name, marks in _OTHER_FORMATS.items():
        if _magic_bytes(file, 16).startswith(marks):
            raise InputError(f"{source} is {name} file, which is not read. Save it as xlsx or CSV.")
    if options.sheet:
        raise InputError(f"{source} is not a workbook, so `sheet` does not apply. Try `table`.")
    if start == _PARQUET:
        return _read_parquet(source, file)
    return read_delimited(source, file, options)


def _unpacked(source: str, file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    if _magic_bytes(file).startswith(_GZIP):
        file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file)))
        for _ in _blocks(f"{source}, unpacked,", file):  # the size that gzip states wraps at 4 GB
            pass
    if _magic_bytes(file) != _ZIP:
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


def _magic_bytes(file: IO[bytes], count: int = 4) -> bytes:
    file.seek(0)
    start = file.read(count)
    file.seek(0)
    return start


def _read_parquet(source: str, file: IO[bytes]) -> Cells:
    try:
        return _parquet_cells(source, pq.ParquetFile(file))
    except InputError:
        raise
    except (pa.ArrowException, ValueError, KeyError) as error:
        raise InputError(f"cannot read {source} as Parquet: {error}") from None


def _parquet_cells(source: str, parquet: Any) -> Cells:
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
