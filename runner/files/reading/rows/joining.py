"""Put several files, or the series of a long file, side by side or one after another."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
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


def stack(blocks: Sequence[Block]) -> Block | None:
    """Put blocks of the same columns one after another. Return None unless their times follow.

    They may overlap where their values agree.
    """
    if len(set(map(_time_kind, blocks))) > 1 or not has_times(blocks[0].index):
        return None
    blocks = sorted(blocks, key=lambda each: each.index[0])
    for number, (before, block) in enumerate(pairwise(blocks.copy()), 1):
        shared = int((block.index <= before.index[-1]).sum())
        if shared == len(block.index) or block.index[0] == before.index[0]:
            return None
        for each in block.columns if shared else ():
            if not np.array_equal(_values(before, each.name)[-shared:], each.values[:shared], True):
                if 4 * shared > min(len(before.index), len(block.index)):
                    return None
                raise InputError(
                    f"{each.source} continues {before.columns[0].source}, but has other values "
                    f"up to {before.index[-1]}. Remove those rows from one, or rename its columns."
                )
        blocks[number] = block.take(np.arange(shared, len(block.index)))
    later = tuple((each.index[0], each.columns[0].source) for each in blocks[1:])
    lines = np.concatenate([each.columns[0].lines for each in blocks])
    columns = []
    for each in blocks[0].columns:
        values = np.concatenate([_values(block, each.name) for block in blocks])
        columns.append(replace(each, values=values, lines=lines, later=later))
    return Block(blocks[0].index.append([each.index for each in blocks[1:]]), columns)


def _values(block: Block, name: str) -> Any:
    return next(each.values for each in block.columns if each.name == name)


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
