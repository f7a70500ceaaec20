"""The chosen periods, with a line per time step: as they are, and weighted for PyPSA."""

import pandas as pd

from methods import PeriodSelection
from methods.arrays import Matrix
from runner.exports.settings import ExportSettings
from runner.writing.labels import time_texts
from runner.writing.tables import side_by_side

_HOURS_A_YEAR = 8760


def write_steps(selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings) -> bytes:
    head, values = _oldest_first(selection, table)
    own = {name: head[name].tolist() for name in head.columns}
    own |= {name: time_texts(head[name]) for name in ("scenario", "time")}
    return side_by_side(own, list(table.columns), values)


def write_snapshots(
    selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings
) -> bytes:
    """Costs and energy count for the hours that a step stands for; storage, for those it lasts."""
    head, values = _oldest_first(selection, table)
    shares = selection.overall_probabilities.repeat(selection.steps)[head.index] / selection.steps
    hours = (_HOURS_A_YEAR * shares).tolist()
    own = {
        "snapshot": time_texts(head["time"]),
        "objective": hours,
        "stores": [selection.step_hours] * len(head),
        "generators": hours,
    }
    return side_by_side(own, list(table.columns), values)


def _oldest_first(selection: PeriodSelection, table: pd.DataFrame) -> tuple[pd.DataFrame, Matrix]:
    """The selection's columns and the table's values, split by position since names may repeat."""
    lines = selection.apply(table)
    head = lines.iloc[:, : -table.shape[1]].sort_values("time")
    return head, lines.iloc[:, -table.shape[1] :].to_numpy()[head.index]
