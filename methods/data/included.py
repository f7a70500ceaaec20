"""Rows or periods that the user wants in the selection, whatever the method thinks."""

from datetime import datetime
from typing import Any

import numpy as np

from methods.arrays import Indices
from methods.errors import InputError, unknown
from methods.rows import Rows, label_key

_EXTREMES: dict[str, tuple[int, Any]] = {
    "max": (1, np.max),
    "min": (-1, np.min),
    "max-mean": (1, np.mean),
    "min-mean": (-1, np.mean),
}


def forced_rows(rows: Rows, include: tuple[str, ...]) -> Indices:
    """Give the positions that `include` names, by label or as extremes such as max:load."""
    return np.unique([_find(rows, wanted) for wanted in include]).astype(np.int64)


def _find(rows: Rows, wanted: str) -> int:
    kind, _, column = wanted.partition(":")
    if kind in _EXTREMES:
        if column not in rows.columns:
            raise InputError(f"include: {unknown('column', column, rows.columns)}")
        sign, reduce = _EXTREMES[kind]
        return int((sign * reduce(rows.by_step[..., rows.columns.index(column)], axis=1)).argmax())
    key = label_key(wanted)
    found = [row for row, label in enumerate(rows.labels) if label_key(label) == key]
    within = rows.has_periods and isinstance(key, datetime) and not key.tzinfo
    if not found and within and rows.times is not None:
        hours = (np.datetime64(key) - rows.times.to_numpy()) / np.timedelta64(1, "h")
        found = np.flatnonzero(
            (hours >= 0) & (hours < rows.values.shape[1] * rows.step_hours)
        ).tolist()
    if len(found) != 1:
        raise InputError(
            f'include: "{wanted}" names {len(found)} rows or whole periods, which run from '
            f"{rows.labels[0]} to {rows.labels[-1]}. Give a date, or one of "
            f"{', '.join(_EXTREMES)} with a column, as in max:{rows.columns[0]}."
        )
    return found[0]
