"""The cases of an experiment: each data set, cut by fold and dimension."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.datasets import GENERATORS
from experiments.datasets.download import cached_download, checksum
from methods import InputError, Rows
from methods.data.periods import cut_periods
from methods.errors import unknown
from runner.files.csv_tables import with_text_labels
from runner.files.reading.options import ReadOptions
from runner.files.reading.rows.joining import has_times
from runner.files.reading.table import Table, read_data
from runner.plan.experiment import DataSource, Holdout, Overrides
from runner.plan.identity import identify_rows


@dataclass(frozen=True)
class Sample:
    """The rows that sets are selected from, and those that their decisions are judged on."""

    source: Rows
    judge: Rows

    @cached_property
    def source_id(self) -> str:
        return identify_rows(self.source)

    @cached_property
    def judge_id(self) -> str:
        return identify_rows(self.judge)


@dataclass(frozen=True)
class Data:
    samples: dict[int, Sample]
    """By dimension."""
    description: str
    sha256: str
    paths: list[Path]
    """Empty if the data are generated."""
    reading: str
    """How the files were understood, and what was left out."""
    holdout: str
    """A sentence on the two spans, if there are two."""


def load_data(source: DataSource, overrides: Overrides) -> Data:
    paths, dimensions, credit = _locate(source, overrides), source.dimensions, source.credit
    rows, reading = _rows(source, paths)
    if paths:
        downloaded = source.url and not overrides.data
        name = Path(str(source.url)).name if downloaded else ", ".join(path.name for path in paths)
        sha256 = ", ".join(map(checksum, paths))
    else:
        name, sha256 = f"generated {source.generated}, not real data", identify_rows(rows)
    if overrides.data and sha256 != source.sha256:
        dimensions, credit = None, ""  # they were meant for another file
    elif source.sha256 not in (None, sha256):
        raise InputError(f"{name} has the sha256 {sha256}, not the one that [data] pins.")
    if source.gap and source.holdout is None:
        raise InputError("gap lies before the held-out span, so it needs a holdout.")

    width = len(rows.columns)
    wanted = sorted(set(overrides.dimensions or dimensions or [width]))
    if wrong := [dimension for dimension in wanted if not 1 <= dimension <= width]:
        raise InputError(
            f"dimensions has {wrong[0]}, but {name} has {width} columns. "
            f"Give dimensions from 1 to {width}."
        )
    samples = {dimension: _sample(rows, dimension, source) for dimension in wanted}
    spans = samples[wanted[0]].source, samples[wanted[0]].judge
    held_out = "" if source.holdout is None else describe_spans(*spans, source.gap)
    kind = "periods" if source.period else "rows"
    description = f"{name}: {len(rows):,} {kind}, {width} columns. {credit}".strip()
    return Data(samples, description, sha256, paths, reading, held_out)


def _locate(source: DataSource, overrides: Overrides) -> list[Path]:
    if paths := overrides.data or source.path:
        return paths
    if source.url and source.sha256:
        return [cached_download(source.url, source.sha256)]
    if source.generated is None:
        raise InputError('the experiment names no data. Set path in [data], or pass "--data FILE".')
    if source.generated not in GENERATORS:
        raise InputError(f"[data]: {unknown('generated data set', source.generated, GENERATORS)}")
    if given := source.model_fields_set & set(ReadOptions.model_fields):
        raise InputError(f"{given.pop()} is for reading a file, but the data are generated.")
    return []


def _rows(source: DataSource, paths: list[Path]) -> tuple[Rows, str]:
    if paths:
        table = read_data(paths, source, keep_gaps=bool(source.period))
    else:
        table = Table(GENERATORS[source.generated or ""](), None, "Generated from a fixed seed.")
    if not source.period:
        if source.seasons or source.utc:
            raise InputError("seasons and utc need a period.")
        return with_text_labels(Rows.of(table.frame, table.weights)), table.summary
    if not paths and not has_times(table.frame.index):
        raise InputError(
            f"the generated {source.generated} have no times to cut periods by. Pass --data FILE, "
            "or run the experiment named energy."
        )
    periods = cut_periods(
        table.frame, source.period, seasons=source.seasons, utc=source.utc, weights=table.weights
    )
    return with_text_labels(periods.rows), " ".join([table.summary, *periods.notes])


def _sample(rows: Rows, dimension: int, source: DataSource) -> Sample:
    values, columns = np.ascontiguousarray(rows.values[..., :dimension]), rows.columns[:dimension]
    first = replace(rows, values=values, columns=columns, means=rows.means[:dimension])
    if source.holdout is None:
        return Sample(first, first)
    return Sample(*split_in_time(first, source.holdout, source.gap))


def split_in_time(rows: Rows, holdout: Holdout, gap: int) -> tuple[Rows, Rows]:
    """`holdout` is the later span's first date, or its share. `gap` rows before it are left out."""
    first = _first_held_out(rows, holdout)
    if first - gap < 1 or first >= len(rows):
        raise InputError(
            f"holdout = {holdout} with gap = {gap} leaves no rows on one side. The data have "
            f"{len(rows):,} rows, from {rows.labels[0]} to {rows.labels[-1]}."
        )
    return _span(rows, 0, first - gap), _span(rows, first, len(rows))


def describe_spans(source: Rows, judge: Rows, gap: int) -> str:
    earlier, later = (
        f"{len(rows):,} rows from {rows.labels[0]} to {rows.labels[-1]}" for rows in (source, judge)
    )
    between = f", with {gap} rows left out between them" if gap else ""
    return f"Sets are selected from {earlier}, and judged on {later}{between}."


def _first_held_out(rows: Rows, holdout: Holdout) -> int:
    try:
        share = float(holdout)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        share = None
    if share is not None and 0 < share < 1:
        return round((1 - share) * len(rows))
    try:
        if share is not None:
            raise ValueError(holdout)
        start = pd.to_datetime(str(holdout), format="ISO8601")
    except ValueError:
        raise InputError(
            f'holdout must be a share such as 0.3 or a date such as 2019-01-01, not "{holdout}".'
        ) from None
    # Each row's own clock decides, whatever its offset.
    clocks = [str(label)[:19] for label in rows.labels]
    times = pd.to_datetime(clocks, format="ISO8601", errors="coerce")
    if times.hasnans:
        raise InputError("the rows have no dates, so holdout must be a share such as 0.3.")
    return int((times < start.tz_localize(None)).sum())


def _span(rows: Rows, start: int, stop: int) -> Rows:
    weights = rows.weights[start:stop]
    if not weights.any():
        raise InputError("holdout leaves only rows of weight 0 on one side.")
    return rows.take(np.arange(start, stop), weights / weights.sum())
