"""Tables as CSV that is safe to open in a spreadsheet, with numbers in full precision."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from methods import Rows
from methods.arrays import Matrix
from methods.data.calendar import period_steps, time_texts
from methods.data.history import CalendarRows
from methods.errors import warn

_PLAIN = frozenset({float, int})
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(file: BinaryIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    # A table may have millions of cells, and most are plain numbers.
    writer.writerows([x if type(x) in _PLAIN and x == x else _cell(x) for x in row] for row in rows)
    text.detach()


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    buffer = io.BytesIO()
    write_csv(buffer, header, rows)
    return buffer.getvalue()


def frame_csv(frame: pd.DataFrame) -> bytes:
    return csv_bytes(list(frame.columns), frame.itertuples(index=False, name=None))


def stacked_csv(parts: Sequence[tuple[Mapping[str, Any], bytes]]) -> bytes:
    """Join files that were written here with the same header, each under leading values."""
    rows, header = [], []
    for keys, content in parts:
        own, *lines = csv.reader(io.StringIO(content.decode(), newline=""))
        header = [*(f"problem_{name}" if name in own else name for name in keys), *own]
        rows += [[*keys.values(), *line] for line in lines]
    return csv_bytes(header, rows)


def read_csv(path: Path, texts: Collection[str]) -> pd.DataFrame:
    """Read back a table that was written here. The columns named in `texts` stay text."""
    with warnings.catch_warnings():  # pandas 3.1 is exact anyway, and deprecates asking for it
        warnings.filterwarnings("ignore", ".*float_precision")
        frame = pd.read_csv(
            path,
            dtype=dict.fromkeys(texts, str),
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            float_precision="round_trip",
        )
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(_unquoted)
    return frame.rename(columns=_unquoted)


def _unquoted(value: Any) -> Any:
    return value[1:] if isinstance(value, str) and value and _cell(value[1:]) == value else value


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _as_text(value)
    return "" if value is None or value is pd.NA or value != value else value


@lru_cache(maxsize=4096)
def _as_text(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def with_text_labels(rows: Rows) -> Rows:
    """The rows with their labels as text if they are times, and else unchanged."""
    if not isinstance(rows.labels[0], pd.Timestamp):
        return rows
    return replace(rows, labels=time_texts(rows.labels))


def side_by_side(own: Mapping[str, Iterable[Any]], names: Sequence[str], values: Matrix) -> bytes:
    """Write our `own` columns and then the data's, which are renamed if they have one of ours."""
    header = list(own)
    for name in names:
        written = name
        while written in own or (written != name and written in names):
            written = f"data_{written}"
        if written != name:
            message = f'the output has its own "{name}", so that of the data is "{written}".'
            warn(message)
        header.append(written)
    lines = zip(*own.values(), values, strict=True)
    return csv_bytes(header, ([*head, *line.tolist()] for *head, line in lines))


def table_csv(table: pd.DataFrame) -> bytes:
    timed = isinstance(table.index[0], pd.Timestamp)
    own = {"time": time_texts(table.index)} if timed else {"row": table.index.tolist()}
    return side_by_side(own, list(table.columns), table.to_numpy())


def scenario_csv(scenarios: Rows) -> bytes:
    """Write a line per scenario with its label, probability and values; for periods, per step."""
    steps = scenarios.by_step.shape[1]
    own = {
        "scenario": [label for label in scenarios.labels for _ in range(steps)],
        "probability": scenarios.weights.repeat(steps).tolist(),
    }
    if scenarios.has_periods:
        history = getattr(scenarios, "history", scenarios)
        calendar = history.calendar if isinstance(history, CalendarRows) else None
        _, times, _ = period_steps(scenarios.times, steps, scenarios.step_hours, calendar)
        own["time"] = time_texts(times)
    values = scenarios.values.reshape(-1, len(scenarios.columns))
    return side_by_side(own, scenarios.columns, values)
