"""Selected periods in the formats of energy-system models, each as one file."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from methods import PeriodSelection
from runner.files.exports.empire import check_flags, write_sampling_key
from runner.files.exports.period_maps import write_cluster_days, write_period_map
from runner.files.exports.periods import (
    ExportSettings,
    write_scenarios,
    write_snapshots,
    write_steps,
)
from runner.files.exports.times import check_year, write_dd, write_time_slices
from runner.files.reading.options import ReadOptions

__all__ = ["FORMATS", "ExportSettings", "Format"]


@dataclass(frozen=True)
class Format:
    """A value of --format."""

    write: Callable[[PeriodSelection, pd.DataFrame, ExportSettings], bytes]
    """Takes the selection, and the data as read, indexed by time."""
    equal: bool = False
    """The model has no probabilities, so `write` refuses scenarios that are not equally likely."""
    seasons: str | None = None
    """The seasons to select by, if the user names none."""
    check: Callable[[ExportSettings, ReadOptions], None] = lambda settings, reading: None
    """Refuses, before any file is read, the flags that cannot work with this format."""


FORMATS: dict[str, Format] = {
    "csv": Format(write_steps),
    "pypsa": Format(write_snapshots),
    "pypsa-scenarios": Format(write_scenarios),
    "empire": Format(write_sampling_key, equal=True, seasons="quarters", check=check_flags),
    "times": Format(write_time_slices, equal=True, seasons="meteorological"),
    "times-dd": Format(write_dd, seasons="meteorological", check=check_year),
    "calliope": Format(write_cluster_days),
    "genx": Format(write_period_map),
}
