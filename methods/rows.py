"""Weighted rows of numbers: the data, or the scenarios selected from them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Rows:
    """Finite `values` with non-negative `weights` that sum to 1. Make them with `Rows.of`.

    The shape is (rows, columns), or (periods, steps, columns) where each row is a period.
    """

    values: Matrix
    weights: Vector
    columns: tuple[str, ...]
    labels: Any
    """A sequence of hashables, one for each row."""
    means: Vector
    """Each column's mean over the whole data that these rows came from."""
    step_hours: float = 1.0
    """The length of a period's steps."""
    seasons: Indices | None = None
    """The number of each period's season."""

    @classmethod
    def of(cls, data: Any, weights: Any = None) -> Self:
        """Check a DataFrame or 2-D array, and normalise the weights of its rows."""
        if isinstance(data, cls):
            if weights is None:
                return data
            return replace(data, weights=_normalised(weights, data.labels))
        values = np.ascontiguousarray(numbers_of(data))
        count, width = values.shape
        is_table = hasattr(data, "columns") and hasattr(data, "index")
        labels = data.index if is_table else range(count)
        columns = tuple(str(name) for name in (data.columns if is_table else range(width)))
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f'row {labels[row]}, column "{columns[column]}": {values[row, column]} is not a '
                "finite number. Drop or fill such rows first."
            )
        return cls(values, _normalised(weights, labels), columns, labels, values.mean(axis=0))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, positions: Indices, weights: Vector) -> Self:
        """The rows at `positions`, with new weights."""
        labels = [self.labels[position] for position in positions.tolist()]
        seasons = None if self.seasons is None else self.seasons[positions]
        values = self.values[positions]
        return replace(self, values=values, weights=weights, labels=labels, seasons=seasons)

    def by_season(self) -> list[Indices]:
        """The positions of each season's rows; all together if there are no seasons."""
        if self.seasons is None:
            return [np.arange(len(self))]
        return [np.flatnonzero(self.seasons == code) for code in np.unique(self.seasons)]

    def frame(self, labels: Sequence[Hashable]) -> "pd.DataFrame":
        """A copy of the values, indexed by `labels`, and for periods also by the step from 0."""
        import pandas as pd

        index: Any = pd.Index(list(labels))
        if self.values.ndim == 3:
            index = pd.MultiIndex.from_product([index, range(self.values.shape[1])])
        values = self.values.reshape(-1, len(self.columns))
        return pd.DataFrame(values, index, list(self.columns), copy=True)


def label_key(label: Hashable) -> str | datetime:
    """What a label is compared by: `2020-01-01` and `2020-01-01 00:00` name the same row."""
    text = str(label)
    try:
        return text if text.isdigit() else datetime.fromisoformat(text)
    except ValueError:
        return text


def numbers_of(data: Any) -> Matrix:
    # NumPy would turn dates into counts of nanoseconds, and drop imaginary parts, without a word.
    for name, dtype in data.dtypes.items() if hasattr(data, "columns") else ():
        if dtype.kind not in "biuf":
            raise InputError(
                f'column "{name}" holds {dtype}, not numbers. Convert it, drop it, or make it the '
                "index to label the rows with it."
            )
    try:
        values = data.to_numpy(float) if hasattr(data, "columns") else np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"the data must be a table of numbers: {error}") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"the data must be numbers, but are of type {values.dtype}.")
    if values.ndim != 2 or 0 in values.shape:
        raise InputError(
            f"the data must have rows and columns, but their shape is {values.shape}. "
            "Pass a single series as a table with one column."
        )
    if np.ma.is_masked(data):
        values = np.where(data.mask, np.nan, values)
    return values.astype(np.float64, copy=False)


def _normalised(weights: Any, labels: Sequence[Hashable]) -> Vector:
    count = len(labels)
    if weights is None:
        return np.full(count, 1 / count)
    try:
        given = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be numbers: {error}") from None
    if given.shape != (count,):
        raise InputError(f"weights must be one number for each of {count} rows, not {given.shape}.")
    if hasattr(weights, "iloc") and not isinstance(labels, range):
        in_step = list(weights.index) in (list(labels), list(range(count)))
        if not in_step:
            raise InputError("weights has another index than the data. Reindex it first.")
    wrong = np.flatnonzero(~np.isfinite(given) | (given < 0))
    if len(wrong):
        raise InputError(
            f"weights must be finite and not negative, but row {labels[wrong[0]]} has "
            f"{given[wrong[0]]}."
        )
    if not given.any():
        raise InputError("weights are all zero. Give at least one row a positive weight.")
    given = given / given.max()
    return given / given.sum()
