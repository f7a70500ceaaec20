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
    """Each of `include` is a label, or an extreme such as `max:load` or `min-mean:wind`."""
    return np.unique([_find(rows, wish) for wish in include]).astype(np.int64)


def _find(rows: Rows, wish: str) -> int:
    kind, _, column = wish.partition(":")
    if kind in _EXTREMES:
        if column not in rows.columns:
            raise InputError(f"include: {unknown('column', column, rows.columns)}")
        sign, reduce = _EXTREMES[kind]
        steps = rows.values[..., rows.columns.index(column)].reshape(len(rows), -1)
        return int((sign * reduce(steps, axis=1)).argmax())
    key = label_key(wish)
    found = [row for row, label in enumerate(rows.labels) if label_key(label) == key]
    if not found and rows.values.ndim == 3 and isinstance(key, datetime) and not key.tzinfo:
        span = rows.values.shape[1] * rows.step_hours * 3600
        since = (np.datetime64(key) - np.array(rows.labels, "datetime64[s]")) / np.timedelta64(
            1, "s"
        )
        found = np.flatnonzero((since >= 0) & (since < span)).tolist()
    if len(found) != 1:
        raise InputError(
            f'include: "{wish}" names {len(found)} rows or whole periods, which run from '
            f"{rows.labels[0]} to {rows.labels[-1]}. Give a date, or one of "
            f"{', '.join(_EXTREMES)} with a column, as in max:{rows.columns[0]}."
        )
    return found[0]
