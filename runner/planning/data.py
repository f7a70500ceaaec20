"""The data of an experiment, cut to each of its dimensions."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from experiments.datasets import GENERATORS
from experiments.datasets.download import cached_download, checksum
from methods import InputError, Rows
from methods.errors import unknown
from runner.planning.experiment import DataSource, Overrides
from runner.planning.holdout import describe_spans, split_in_time
from runner.planning.identity import identify_rows
from runner.reading import read_table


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
    path: Path | None
    """None if the data are generated."""
    holdout: str
    """A sentence on the two spans, if there are two."""


def load_data(source: DataSource, overrides: Overrides) -> Data:
    path, dimensions, credit = _locate(source, overrides), source.dimensions, source.credit
    if path is None:
        rows = Rows.of(GENERATORS[source.generated or ""]())
        name, sha256 = f"generated {source.generated}, not real data", identify_rows(rows)
    else:
        rows = Rows.of(read_table(path))
        name, sha256 = Path(overrides.data or source.path or source.url or "").name, checksum(path)
    if overrides.data and sha256 != source.sha256:
        dimensions, credit = None, ""  # they were meant for another file
    elif source.sha256 not in (None, sha256):
        raise InputError(f"{name} has the sha256 {sha256}, not the one that [data] pins.")

    width, holdout = len(rows.columns), source.holdout
    if source.gap and holdout is None:
        raise InputError("gap lies before the held-out span, so it needs a holdout.")
    samples = {}
    for dimension in sorted(set(overrides.dimensions or dimensions or [width])):
        if not 1 <= dimension <= width:
            raise InputError(
                f"dimensions has {dimension}, but {name} has {width} columns. "
                f"Give dimensions from 1 to {width}."
            )
        values = np.ascontiguousarray(rows.values[:, :dimension])
        first = replace(rows, values=values, columns=rows.columns[:dimension])
        spans = (first, first) if holdout is None else split_in_time(first, holdout, source.gap)
        samples[dimension] = Sample(*spans)
    description = f"{name}: {len(rows):,} rows, {width} columns. {credit}".strip()
    held_out = "" if holdout is None else describe_spans(*spans, source.gap)
    return Data(samples, description, sha256, path, held_out)


def _locate(source: DataSource, overrides: Overrides) -> Path | None:
    if path := overrides.data or source.path:
        return path
    if source.url and source.sha256:
        return cached_download(source.url, source.sha256)
    if source.generated is None:
        raise InputError('the experiment names no data. Set path in [data], or pass "--data FILE".')
    if source.generated not in GENERATORS:
        raise InputError(f"[data]: {unknown('generated data set', source.generated, GENERATORS)}")
    return None
