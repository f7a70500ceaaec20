"""Turn rows into the points that are compared, and assign them to the scenarios by distance."""

import re
from itertools import compress

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.distances.costs import Costs
from methods.distances.wasserstein import plan_for
from methods.errors import InputError, unknown, warn
from methods.method import Options
from methods.rows import Rows, Scenarios

_LOPSIDED = 100


def mean_and_deviation(values: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Give each column's weighted mean and population standard deviation."""
    # einsum, unlike BLAS, sums in one order whatever the number of threads.
    mean = np.einsum("n,na->a", weights, values)
    centred = values - mean
    reach = np.ptp(centred, axis=0).clip(min=np.finfo(float).tiny)
    centred /= reach
    return mean, reach * np.sqrt(np.einsum("n,na,na->a", weights, centred, centred))


def points_to_match(rows: Rows, options: Options, *, scale_free: bool) -> tuple[Matrix, Vector]:
    """Give a point for each row, of what varies and has weight, and its coordinates' weights."""
    emphasis = _emphasis(rows.columns, options.column_weights or {})
    steps = rows.by_step
    deviation = _deviation_over_steps(steps, rows.weights)
    counts = (emphasis > 0) & (steps != steps[0, 0]).any(axis=0).any(axis=0)
    scale = emphasis
    if options.standardize or (options.standardize is None and rows.has_periods):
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


def assign_rows(scenarios: Scenarios) -> Indices:
    """Give each row of the history the number of the scenario that gets most of its weight.

    Following the transport plan makes the counts agree with the probabilities.
    """
    rows, indices = scenarios.history, scenarios.indices
    standing = np.empty(len(rows), dtype=np.int64)
    if len(indices) < len(rows):
        points = scenarios.points() if scenarios.points else matched_points(rows, Options())
        costs = Costs(points, 1).of(indices)
        for members in rows.by_season():
            own = np.flatnonzero(np.isin(indices, members))
            local, at = costs[np.ix_(own, members)], np.searchsorted(members, indices[own])
            plan = plan_for(local, rows.weights[members], at, scenarios.probabilities[own])
            cells, order = local.argmin(axis=0), np.argsort(plan.amounts, kind="stable")
            cells[plan.rows[order]] = plan.cells[order]
            standing[members] = own[cells]
    standing[indices] = np.arange(len(indices))
    return standing


def matched_points(rows: Rows, options: Options) -> Matrix:
    """Give the points of `points_to_match` alone, with no warning about their scales."""
    return points_to_match(rows, options, scale_free=True)[0]


def _deviation_over_steps(steps: Matrix, weights: Vector) -> Vector:
    """Give each column one deviation over all steps, so that a quiet hour is not blown up."""
    _, length, width = steps.shape
    means, within = mean_and_deviation(steps.reshape(len(steps), -1), weights)
    _, between = mean_and_deviation(means.reshape(length, width), np.full(length, 1 / length))
    return np.hypot(between, np.hypot.reduce(within.reshape(length, width)) / np.sqrt(length))


def _aggregated(steps: Matrix, aggregate: str, rows: Rows) -> Matrix:
    if aggregate == "steps":
        return steps
    if not rows.has_periods:
        raise InputError("`aggregate` is for periods. Give a `period` too.")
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
        warn(
            f'column "{names[widest]}" varies {spreads[widest] / spreads[narrowest]:.3g} times as '
            f'much as "{names[narrowest]}" and will dominate the distances. Pass '
            "`standardize=True` to give all columns the same say, or `standardize=False` if this "
            "is meant."
        )
