"""Rows or periods that the user wants in the selection, whichever the method would choose."""

import math
import re
from datetime import datetime
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix
from methods.data.rows import Rows, label_key
from methods.errors import InputError, unknown

_EXTREMES: dict[str, tuple[int, Any]] = {
    "max": (1, np.max),
    "min": (-1, np.min),
    "max-mean": (1, np.mean),
    "min-mean": (-1, np.mean),
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def forced_rows(rows: Rows, include: tuple[str, ...]) -> Indices:
    """The positions that `include` names, by label or as extremes such as max:load."""
    return np.unique([_find(rows, wanted) for wanted in include]).astype(np.int64)


def _find(rows: Rows, wanted: str) -> int:
    kind, _, formula = wanted.partition(":")
    if kind in _EXTREMES:
        sign, reduce = _EXTREMES[kind]
        return int((sign * reduce(_combined(rows, formula), axis=1)).argmax())
    key = label_key(wanted)
    found = [row for row, label in enumerate(rows.labels) if label_key(label) == key]
    within = rows.has_periods and isinstance(key, datetime) and not key.tzinfo
    if not found and within and rows.times is not None:
        hours = (np.datetime64(key) - rows.times.to_numpy()) / np.timedelta64(1, "h")
        found = np.flatnonzero(
            (hours >= 0) & (hours < rows.values.shape[1] * rows.step_hours)
        ).tolist()[-1:]
    if len(found) != 1:
        raise InputError(
            f'include: "{wanted}" names {len(found)} rows or whole periods, which run from '
            f"{rows.labels[0]} to {rows.labels[-1]}. Give a date, or one of "
            f"{', '.join(_EXTREMES)} with a column, as in max:{rows.columns[0]}."
        )
    return found[0]


def _combined(rows: Rows, formula: str) -> Matrix:
    """A column, or a sum of columns times numbers such as load - 600*wind: (rows, steps)."""
    if formula in rows.columns:
        return rows.by_step[..., rows.columns.index(formula)]
    # Names may hold any sign, so they are looked for as they are, and the longest wins.
    names = "|".join(map(re.escape, sorted(filter(None, rows.columns), key=len, reverse=True)))
    term = re.compile(
        rf"\s*(?P<sign>[-+−])?\s*(?:(?P<before>-?{_NUMBER})\s*\*\s*)?"
        rf"(?P<name>{names or '(?!)'})"
        rf"(?:\s*(?P<by>[*/])\s*(?P<after>{_NUMBER}))?\s*(?=[-+−]|\Z)"
    )
    total, position = np.zeros(rows.by_step.shape[:2]), 0
    while position < len(formula) or not position:
        if not (found := term.match(formula, position)):
            raise _unreadable(formula, formula[position:], rows.columns)
        factor, after = float(found["before"] or 1), float(found["after"] or 1)
        factor *= after if found["by"] != "/" else 1 / after if after else math.inf
        factor *= -1 if found["sign"] in ("-", "−") else 1
        with np.errstate(all="ignore"):
            total += factor * rows.by_step[..., rows.columns.index(found["name"])]
        position = found.end()
    if not np.isfinite(total).all():
        raise InputError(f'include: "{formula}" is not finite. Check its numbers.')
    return total


def _unreadable(formula: str, rest: str, columns: tuple[str, ...]) -> InputError:
    """The error for a formula that is understood up to `rest`."""
    name = re.split(r"\s[-+−]", re.sub(rf"^[-+−\s]*(?:{_NUMBER}\s*\*\s*)?", "", rest))[0].strip()
    where = "" if name == formula else f'in "{formula}", '
    return InputError(
        f"include: {where}{unknown('column', name, columns)} Columns may be added, subtracted "
        "and multiplied by numbers, as in max:load - 600*wind."
    )
