"""Selected periods in the formats of energy-system models, each as one CSV file."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from methods import PeriodSelection
from runner.files.exports.empire import write_sampling_key
from runner.files.exports.periods import ExportSettings, write_snapshots, write_steps
from runner.files.exports.times import write_time_slices

__all__ = ["FORMATS", "ExportSettings", "Format"]


@dataclass(frozen=True)
class Format:
    write: Callable[[PeriodSelection, pd.DataFrame, ExportSettings], bytes]
    """Takes the selection, and the data as read, indexed by time."""
    equal: bool = False
    """The model has no probabilities, so `write` refuses scenarios that are not equally likely."""
    seasons: str | None = None
    """Those to select by, if the user names none."""


FORMATS: dict[str, Format] = {
    "csv": Format(write_steps),
    "pypsa": Format(write_snapshots),
    "empire": Format(write_sampling_key, equal=True, seasons="quarters"),
    "times": Format(write_time_slices, equal=True, seasons="meteorological"),
}
