"""Turn the data into the points that are compared. The output never sees these."""

import re
import warnings
from itertools import compress

import numpy as np

from methods.arrays import Matrix, Vector
from methods.errors import InputError, SelectionWarning, unknown
from methods.method import Options
from methods.rows import Rows

_LOPSIDED = 100


def mean_and_deviation(values: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Each column's weighted mean and population standard deviation."""
    # einsum, unlike BLAS, sums in one order whatever the number of threads.
    mean = np.einsum("n,na->a", weights, values)
    centred = values - mean
    reach = np.ptp(centred, axis=0).clip(min=np.finfo(float).tiny)
    centred /= reach
    return mean, reach * np.sqrt(np.einsum("n,na,na->a", weights, centred, centred))


def points_to_match(rows: Rows, options: Options, *, scale_free: bool) -> tuple[Matrix, Vector]:
    """(rows, any): whatever varies and has weight, scaled as asked. Also those columns' weights."""
    emphasis = _emphasis(rows.columns, options.column_weights or {})
    steps = rows.values.reshape(len(rows), -1, len(rows.columns))
    deviation = _deviation_over_steps(steps, rows.weights)
    counts = (emphasis > 0) & (steps != steps[0, 0]).any(axis=0).any(axis=0)
    scale = emphasis
    if options.standardize or (options.standardize is None and rows.values.ndim == 3):
        scale = emphasis / np.where(counts, deviation, 1)
    elif options.standardize is None and not scale_free and counts.any():
        _warn_if_lopsided((deviation * emphasis)[counts], list(compress(rows.columns, counts)))

    blocks = _aggregated(steps, options.aggregate, rows)
    used = np.flatnonzero(counts & (blocks != blocks[0]).any(axis=0))
    if not len(used):
        return np.zeros((len(rows), 1)), np.ones(1)
    points = blocks.reshape(len(rows), -1).take(used, axis=1)
    points *= scale[used % len(scale)]
    return points, emphasis[used % len(scale)]


def _deviation_over_steps(steps: Matrix, weights: Vector) -> Vector:
    """A column has one scale over all steps, so that a quiet hour is not blown up."""
    _, length, width = steps.shape
    means, within = mean_and_deviation(steps.reshape(len(steps), -1), weights)
    _, between = mean_and_deviation(means.reshape(length, width), np.full(length, 1 / length))
    return np.hypot(between, np.hypot.reduce(within.reshape(length, width)) / np.sqrt(length))


def _aggregated(steps: Matrix, aggregate: str, rows: Rows) -> Matrix:
    if aggregate == "steps":
        return steps
    if rows.values.ndim != 3:
        raise InputError("aggregate is for periods. Give a period too.")
    (count, length, width), block = steps.shape, re.fullmatch(r"([1-9]\d*)h", aggregate)
    merged = int(block[1]) / rows.step_hours if block else length
    whole = round(merged)
    if not (block or aggregate == "mean") or abs(merged - whole) > 1e-9 or length % whole:
        raise InputError(
            f"aggregate must be steps, mean, or hours such as 6h that divide the period's "
            f'{length * rows.step_hours:g} h into whole steps, not "{aggregate}".'
        )
    return steps.reshape(count, -1, whole, width).mean(axis=2)


def _emphasis(columns: tuple[str, ...], column_weights: dict[str, float]) -> Vector:
    for name in column_weights:
        if name not in columns:
            raise InputError(f"column_weights: {unknown('column', name, columns)}")
    emphasis = np.array([column_weights.get(name, 1.0) for name in columns])
    if not emphasis.any():
        raise InputError("column_weights are all zero. Give at least one column some weight.")
    return emphasis


def _warn_if_lopsided(spreads: Vector, names: list[str]) -> None:
    widest, narrowest = spreads.argmax(), spreads.argmin()
    if spreads[widest] > _LOPSIDED * spreads[narrowest]:
        warnings.warn(
            f'column "{names[widest]}" varies {spreads[widest] / spreads[narrowest]:.3g} times as '
            f'much as "{names[narrowest]}" and will dominate the distances. Set standardize to '
            "true (--option standardize=true) to give all columns the same say, or to false if "
            "this is meant.",
            SelectionWarning,
            stacklevel=4,
        )
