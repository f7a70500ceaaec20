"""Merge a period's neighbouring steps into segments of unequal length."""

from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix
from methods.data.history import History
from methods.errors import InputError, is_whole
from methods.options import Options


def check_segments(count: Any, history: History) -> None:
    """Refuse a number of segments that the periods cannot be cut into. None asks for none."""
    if count is None:
        return
    steps = history.rows.by_step.shape[1] if history.real is None else history.real.sum(1).min()
    if not is_whole(count, 1, steps):
        raise InputError(
            f"`segments` must be a whole number from 1 to {steps}, the steps of the shortest "
            f"period, not {count!r}."
        )


def cut_segments(
    history: History, indices: Indices, count: int, matching: Options
) -> list[list[int]]:
    """The segments' lengths in the periods at `indices`, with columns scaled as matched."""
    rows, emphasis = history.rows, matching.column_weights or {}
    scale = np.array([emphasis.get(name, 1.0) for name in rows.columns])
    if matching.standardize is not False:
        varies = np.ptp(rows.values, axis=(0, 1)) > 0
        scale = varies * scale / np.where(varies, rows.values.std(axis=(0, 1)), 1)
    return [_segment_lengths(history.real_steps(index) * scale, count) for index in indices]


def _segment_lengths(values: Matrix, count: int) -> list[int]:
    """The steps in each of `count` segments of `values`, which is (steps, columns).

    Ward's clustering merges the neighbours that add least to the squared error, pair by pair.
    """
    if count == len(values):
        return [1] * count
    from scipy import sparse
    from sklearn.cluster import AgglomerativeClustering

    neighbours = sparse.eye_array(len(values), k=1, format="csr")
    labels = AgglomerativeClustering(count, connectivity=neighbours).fit_predict(values)
    return np.diff([0, *np.flatnonzero(np.diff(labels)) + 1, len(values)]).tolist()
