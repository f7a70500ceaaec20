"""The user's data as CSV, behind columns of our own."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from methods import Rows
from methods.arrays import Matrix
from methods.errors import SelectionWarning
from methods.periods.clock import step_times
from runner.writing.labels import time_texts
from runner.writing.spreadsheet import csv_bytes


def side_by_side(own: Mapping[str, Iterable[Any]], names: Sequence[str], values: Matrix) -> bytes:
    """A data column gives way if it has the name of one of our `own`."""
    header = list(own)
    for name in names:
        written = name
        while written in own or (written != name and written in names):
            written = f"data_{written}"
        if written != name:
            message = f'the output has its own "{name}", so that of the data is "{written}".'
            warnings.warn(message, SelectionWarning, stacklevel=2)
        header.append(written)
    lines = zip(*own.values(), values, strict=True)
    return csv_bytes(header, ([*head, *line.tolist()] for *head, line in lines))


def table_csv(table: pd.DataFrame) -> bytes:
    timed = isinstance(table.index[0], pd.Timestamp)
    own = {"time": time_texts(table.index)} if timed else {"row": table.index.tolist()}
    return side_by_side(own, list(table.columns), table.to_numpy())


def scenario_csv(scenarios: Rows) -> bytes:
    """A line per scenario with its label, probability and values; for periods, one per step."""
    steps = scenarios.values.shape[1] if scenarios.values.ndim == 3 else 1
    own = {
        "scenario": [label for label in scenarios.labels for _ in range(steps)],
        "probability": scenarios.weights.repeat(steps).tolist(),
    }
    if scenarios.values.ndim == 3:
        own["time"] = time_texts(step_times(scenarios.labels, steps, scenarios.step_hours))
    values = scenarios.values.reshape(-1, len(scenarios.columns))
    return side_by_side(own, scenarios.columns, values)
