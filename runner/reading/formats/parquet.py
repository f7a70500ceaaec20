"""Parquet files, whose floats and timestamps need not pass through text."""

from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from methods import InputError
from runner.reading.formats.grid import Cells
from runner.reading.limits import check_limit, check_shape


def read_parquet(source: str, file: IO[bytes]) -> Cells:
    try:
        return _cells(source, pq.ParquetFile(file))
    except InputError:
        raise
    except (pa.ArrowException, ValueError, KeyError) as error:
        raise InputError(f"cannot read {source} as Parquet: {error}") from None


def _cells(source: str, parquet: Any) -> Cells:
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
    columns = list(map(_column, table.columns))
    return Cells(source, names, columns, np.arange(table.num_rows) + 1, ["Parquet"], ",")


def _column(column: Any) -> Any:
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    if pa.types.is_timestamp(column.type):
        return column
    if pa.types.is_nested(column.type):
        return pa.chunked_array([pa.repeat("", len(column))])
    return pc.utf8_trim_whitespace(pc.fill_null(column.cast(pa.string()), ""))
