"""Turn the data into the points that are compared. The output never sees these."""

import warnings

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
    reach = np.maximum(np.abs(centred).max(axis=0), np.finfo(float).tiny)
    centred /= reach
    return mean, reach * np.sqrt(np.einsum("n,na,na->a", weights, centred, centred))


def points_to_match(rows: Rows, options: Options, *, scale_free: bool) -> tuple[Matrix, Vector]:
    """The columns that vary and have weight, scaled as asked, and those columns' weights."""
    emphasis = _emphasis(rows.columns, options.column_weights or {})
    used = np.flatnonzero((emphasis > 0) & (rows.values != rows.values[0]).any(axis=0))
    if not len(used):
        return np.zeros((len(rows), 1)), np.ones(1)
    points, emphasis = rows.values.take(used, axis=1), emphasis[used]
    _, deviation = mean_and_deviation(points, rows.weights)
    if options.standardize:
        points /= deviation
    elif options.standardize is None and not scale_free:
        _warn_if_lopsided(deviation * emphasis, [rows.columns[column] for column in used])
    points *= emphasis
    return points, emphasis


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
            "true to give all columns the same say, or to false if this is meant.",
            SelectionWarning,
            stacklevel=4,
        )
