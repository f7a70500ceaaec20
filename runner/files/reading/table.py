"""Read users' files as one table of numbers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from inspect import cleandoc
from pathlib import Path
from textwrap import dedent, indent
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from evaluation.networks.source import NetworkSource
from methods import InputError
from methods.data.calendar import resampling_advice, step_change, times_of
from methods.errors import validated
from methods.method import option_help
from methods.users.inputs import expand_home
from runner.files.reading.block import Block, has_times, join, stack_alike
from runner.files.reading.cleaning import handle_gaps, to_returns
from runner.files.reading.clock import DAY, resampled, seconds_of
from runner.files.reading.columns import ColumnChoice
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import counted
from runner.files.reading.wide_or_long import MOVES, read_block


@dataclass(frozen=True)
class Table:
    """The numbers read from one or more files, with their row weights and a summary."""

    frame: pd.DataFrame
    """The numbers, indexed by times (oldest first) if there are any, else by labels or position.

    `attrs["moved"]` names the files whose rows are not where they were, and says why."""
    weights: NDArray[np.float64] | None
    summary: str
    """One line on how the files were understood and what was left out."""
    network: NetworkSource | None = None
    """The network whose time series these are, if they are a network's."""


def read_table(
    files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    /,
    *,
    keep_gaps: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Read CSV, xlsx or Parquet files, as they were downloaded or saved, as a table of numbers.

    The format, separator, header, decimal mark and times are found from the content. Titles,
    footers, columns of text and calendar columns are left out.

    Args:
        files: A path, or a list of paths; `~` is expanded. Several files are joined on time, and
            their columns are named `FILE/COLUMN`. Those that continue one another are stacked.
        keep_gaps: Keep missing values as NaN instead of refusing them. `incomplete` overrides it.
        **options: Any of those listed under Options. `columns`, `skip_columns`, `time_column`
            and `missing_value` take one value or a list.

    Returns:
        A frame of floats, indexed by times (oldest first) if there are any, else by labels, else
        by position. With `weight_column`, the weights are its last column, under the name given.
        `frame.attrs["summary"]` says in one line how the files were understood.

    Raises:
        InputError: An option is wrong, a file or cell cannot be read, or a file can be read in
            two ways. The message says where, and which option settles it.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "prices.csv")
        ...     _ = path.write_text("Date;Close\\n16.01.2024;12,5\\n15.01.2024;10,0\\n")
        ...     returns = read_table(path, prices=True)
        >>> returns
                    Close
        2024-01-16   0.25
    """
    reading = validated(ReadOptions, options, "read_table")
    paths = []
    for file in files if isinstance(files, list | tuple) else [files]:
        if not isinstance(file, str | os.PathLike):
            raise InputError(
                f"read_table takes a path or a list of paths, not {type(file).__name__}."
            )
        paths.append(expand_home(file))
    table = read_data(paths, reading, keep_gaps=keep_gaps)
    frame = table.frame
    if table.weights is not None:
        frame[reading.weight_column] = table.weights
    frame.attrs = {"summary": table.summary}
    return frame


if read_table.__doc__:  # None under -OO
    # From Python 3.13 on, the compiler strips a docstring's indentation.
    _options = indent(dedent(option_help(ReadOptions)), "    ")
    read_table.__doc__ = f"{cleandoc(read_table.__doc__)}\n\nOptions:\n{_options}"


def read_data(paths: Sequence[Path], options: ReadOptions, *, keep_gaps: bool = False) -> Table:
    """Read the files as one table, joined on time. `keep_gaps` keeps missing values as NaN."""
    table = _read_all(paths, options, keep_gaps)
    pa.default_memory_pool().release_unused()  # or Arrow keeps as much again as the table takes
    return table


def _read_all(paths: Sequence[Path], options: ReadOptions, keep_gaps: bool) -> Table:
    if not paths:
        raise InputError("name at least one file of data.")
    choice, blocks, notes, moved = ColumnChoice(options), [], [], dict[str, str]()
    for path in paths:
        block, own = read_block(path, choice, _prefix(path) if len(paths) > 1 else "")
        blocks += [block] if block else []
        notes.append(f"{path.name} ({'; '.join(dict.fromkeys(own))})")
        moved |= {str(path): note for note in own if note in MOVES}
        pa.default_memory_pool().release_unused()
    choice.check_all_matched()
    if all(column.is_weight for each in blocks for column in each.columns):
        raise InputError("no column is left to read. Check `columns` and `skip_columns`.")
    count, blocks = len(blocks), stack_alike(blocks)
    moved |= {name: "stacked" for each in blocks for _, name in each.columns[0].later}
    notes += ["files of the same columns stacked"] if len(blocks) < count else []
    blocks = _in_equal_steps(blocks, options, notes)
    if len(blocks) > 1 or count == 1 < len(paths):
        blocks = _named_by_file(blocks)
    block = blocks.pop() if len(blocks) == 1 else join(blocks)
    blocks.clear()
    block, rows = handle_gaps(block, options.incomplete, keep_gaps, notes)
    block = to_returns(block, rows, options.horizon, notes) if options.prices else block.take(rows)
    data = [each for each in block.columns if not each.is_weight]
    values = np.stack([each.values for each in data]).T
    if options.percent:
        values /= 100
        notes.append("percent divided by 100")
    frame = pd.DataFrame(values, block.index, [each.name for each in data], copy=False)
    frame.attrs |= {"moved": moved} if moved else {}
    return Table(frame, _weights(block, options, notes), _summary(frame, notes))


def _prefix(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem + "/"


def _in_equal_steps(blocks: list[Block], options: ReadOptions, notes: list[str]) -> list[Block]:
    """Resample the blocks if `step` asks for it. Otherwise note or refuse steps that differ."""
    if options.step and not options.start:
        notes.append(f"resampled to steps of {options.step}")
        return [resampled(each, options.step, are_prices=options.prices) for each in blocks]
    if len(blocks) == 1 and isinstance(index := blocks[0].index, pd.DatetimeIndex):
        gaps = np.diff(index.tz_localize(None).to_numpy().view(np.int64))
        if (gaps == gaps[:1]).all():  # the usual case, which is quick to tell
            return blocks
    clocks = [times_of(each.index) for each in blocks]
    notes += filter(None, (step_change(each) for each in clocks if each is not None))
    dated = [each for each in clocks if len(blocks) > 1 and each is not None and len(each) > 9]
    steps = {int(np.median(np.diff(seconds_of(each)))) for each in dated} - {0}
    if len(steps) > 1 and max(steps) <= DAY and not options.incomplete:
        raise InputError(f"the files' steps differ; {resampling_advice(steps)}.")
    return blocks


def _named_by_file(blocks: list[Block]) -> list[Block]:
    prefixes = [_prefix(Path(each.columns[0].source)) for each in blocks]
    if len(set(prefixes)) < len(prefixes):
        twice = max(prefixes, key=prefixes.count)[:-1]
        raise InputError(f'two files are named "{twice}", as their columns would be. Rename one.')
    return [
        Block(block.index, [replace(each, name=prefix + each.name) for each in block.columns])
        for prefix, block in zip(prefixes, blocks, strict=True)
    ]


def _weights(block: Block, options: ReadOptions, notes: list[str]) -> NDArray[np.float64] | None:
    if not options.weight_column:
        return None
    found = [each for each in block.columns if each.is_weight]
    if len(found) != 1:
        raise InputError(
            f'`weight_column`: {len(found)} of the files have a column "{options.weight_column}". '
            "Name one as FILE/COLUMN."
        )
    (column,) = found
    for row in np.flatnonzero(column.values < 0)[:1]:
        raise InputError(f"{block.where(row, column)}: a weight must not be negative.")
    if not column.values.any():
        raise InputError(f'{column.source}: the weights in "{column.name}" are all zero.')
    notes.append(f'weights from "{column.name}"')
    return column.values


def _summary(frame: pd.DataFrame, notes: list[str]) -> str:
    span = ""
    if has_times(frame.index):
        ends = [str(frame.index[n]) for n in (0, -1)]
        is_daily = all(each.endswith(" 00:00:00") for each in ends)
        span = ", " + " to ".join(each[:10] if is_daily else each for each in ends)
    size = f"{counted(len(frame), 'row')} of {counted(frame.shape[1], 'column')}"
    return " ".join(f"Read {size}{span}, from {'; '.join(notes)}.".splitlines())
