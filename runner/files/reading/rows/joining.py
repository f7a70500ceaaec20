"""Put several files, or the series of a long file, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError
from runner.files.reading.formats.grid import check_shape
from runner.files.reading.rows.block import Block, is_ascending, sort_keys


def has_times(index: "pd.Index[Any]") -> bool:
    """Whether the index holds times, rather than labels or positions."""
    return isinstance(index, pd.DatetimeIndex) or isinstance(index[0], pd.Timestamp)


def first_repeat(block: Block) -> int | None:
    """The position of the first row that repeats an earlier time or label, or None."""
    if is_ascending(block.index):
        return None
    repeats = _keys(block).duplicated()
    return int(repeats.argmax()) if repeats.any() else None


def join(blocks: Sequence[Block]) -> Block:
    """Join blocks on their times or labels, with NaN where a block lacks a row.

    Times are shown in the zone of the first block.
    """
    for block in blocks:
        _check_joinable(block, blocks[0])
    keys = [_keys(block) for block in blocks]
    every = keys[0].append(keys[1:])
    firsts = np.flatnonzero(~every.duplicated())
    if has_times(blocks[0].index):
        firsts = firsts[every[firsts].argsort()]
    check_shape("the joined table", len(firsts), sum(len(each.columns) for each in blocks))
    zone = getattr(blocks[0].index, "tz", None)
    indexes = [
        pd.to_datetime(each.index, utc=True).tz_convert(zone) if zone else each.index
        for each in blocks
    ]
    columns = [
        column
        for block, own in zip(blocks, keys, strict=True)
        for column in block.spread(own.get_indexer(every[firsts]))
    ]
    return Block(indexes[0].append(indexes[1:])[firsts], columns)


def _keys(block: Block) -> "pd.Index[Any]":
    return pd.Index(sort_keys(block.index)) if has_times(block.index) else block.index


def _time_kind(block: Block) -> str:
    if not has_times(block.index):
        return "no times"
    return "times with a zone" if block.index[0].tzinfo else "times without a zone"


def _check_joinable(block: Block, first: Block) -> None:
    source = block.columns[0].source
    if isinstance(block.index, pd.RangeIndex):
        raise InputError(f"{source} has no times to join its rows on. Pass `time_column`.")
    if _time_kind(block) != _time_kind(first):
        raise InputError(
            f"{source} has {_time_kind(block)}, "
            f"but {first.columns[0].source} has {_time_kind(first)}. "
            "Pass `time_zone` or `time_column`."
        )
    if (row := first_repeat(block)) is not None:
        raise InputError(
            f"{block.where(row, block.columns[0])}: {block.index[row]} is there twice. "
            "Remove the line, or pass `time_column` or `series_column`."
        )
