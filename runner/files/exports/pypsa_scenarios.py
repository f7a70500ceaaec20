"""Selected periods, such as weather years, as the scenarios of a stochastic PyPSA network."""

import numpy as np
import pandas as pd

from methods import InputError, PeriodSelection
from methods.data.calendar import time_texts
from runner.files.csv_tables import side_by_side
from runner.files.exports.periods import HOURS_A_YEAR, ExportSettings, oldest_first


def write_scenarios(
    selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings
) -> bytes:
    """Write a line per scenario and snapshot. Each scenario's snapshots are weighted to a year."""
    head, names, values = oldest_first(selection, table)
    hours = selection.line_hours[head.index]
    snapshots = head.groupby("scenario").cumcount().to_numpy()
    first = hours[: (head["scenario"] == head["scenario"].iloc[0]).sum()]
    if selection.segments or not np.array_equal(hours, np.tile(first, len(selection.labels))):
        remedy = "Select years with `leap_days=False`, or periods of a fixed length."
        raise InputError(
            "PyPSA's scenarios share their snapshots, but the steps of these periods differ. "
            + ("Select without `segments`." if selection.segments else remedy)
        )
    by_start = pd.Series(selection.overall_probabilities, selection.labels)
    weights = (HOURS_A_YEAR * hours / first.sum()).tolist()
    own = {
        "scenario": time_texts(head["scenario"]),
        "probability": by_start[head["scenario"]].tolist(),
        "snapshot": snapshots.tolist(),
        "objective": weights,
        "stores": hours.tolist(),
        "generators": weights,
        "time": time_texts(head["time"]),
    }
    return side_by_side(own, names, values)
