"""Files that go with selected periods, whatever their format."""

from typing import Any

import pandas as pd

from methods import PeriodSelection
from runner.writing.labels import time_texts
from runner.writing.spreadsheet import csv_bytes


def assignment_csv(selection: PeriodSelection) -> bytes:
    columns = time_texts(selection.assignment.index), time_texts(selection.assignment)
    return csv_bytes(["period", "scenario"], zip(*columns, strict=True))


def fit_picture(selection: PeriodSelection, table: pd.DataFrame, kind: Any) -> bytes:
    from evaluation.figures import render  # imports matplotlib, so only now
    from evaluation.figures.fit import plot_fit

    return render(plot_fit(table, selection), kind, dpi=150, compression=6)
