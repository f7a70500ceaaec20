"""`random`, and the best of many random subsets: `sample-moments` and `sample-wasserstein`."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from methods.arrays import MEMORY_BUDGET, TIE, Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs
from methods.distances.moments import MomentOptions, Moments, SampleMoments, too_many_features
from methods.method import Choice, Method, Request
from methods.options import Count, Options, Probabilities
from methods.probabilities import FREE
from methods.selectors.cells import Placement, WassersteinOptions, with_probabilities
from methods.selectors.draws import draw_batches, draw_subsets

_ASCENT_STEPS = 30
_ROUNDING = 1e-9

_Samples = Annotated[Count, Field(description="How many random subsets to compare.")]


class RandomOptions(Options, frozen=True):
    probabilities: Probabilities = "equal"


def choose_at_random(request: Request, options: RandomOptions) -> Choice:
    (chosen,) = draw_subsets(request, 1)
    if request.limits.equal:
        return Choice.equally_likely(chosen)
    return Placement.of(Costs(request.points, 1), request.weights, chosen, request.limits).choice


RANDOM = Method("random", choose_at_random, RandomOptions, seeded=True, scale_free=True)


class SampleMomentsOptions(MomentOptions, frozen=True):
    probabilities: Probabilities = "equal"
    samples: _Samples = 500


def choose_by_moments(request: Request, options: SampleMomentsOptions) -> Choice:
    points, weights = request.points, request.weights
    scorer = SampleMoments(points, weights, options.importance, request.emphasis)
    least, chosen = np.inf, np.arange(request.size)
    for subsets in draw_batches(request, options.samples):
        distances = scorer.distances(subsets)
        if distances.min() < least:
            least, chosen = distances.min(), subsets[distances.argmin()]
    if request.limits.equal:
        return Choice.equally_likely(chosen)
    moments = Moments.of(points, weights, options, request.emphasis)
    return Choice(chosen, moments.fit(chosen, request.limits))


def _obstacle(rows: int, columns: int, options: SampleMomentsOptions) -> str | None:
    if 32 * columns**2 > MEMORY_BUDGET:
        return f"{columns:,} columns have too many correlations to hold. Use fast-forward."
    return None if options.probabilities == "equal" else too_many_features(rows, columns)


SAMPLE_MOMENTS = Method(
    "sample-moments",
    choose_by_moments,
    SampleMomentsOptions,
    seeded=True,
    scale_free=True,
    obstacle=_obstacle,
)


class SampleWassersteinOptions(WassersteinOptions, frozen=True):
    samples: _Samples = 500


def choose_by_wasserstein(request: Request, options: SampleWassersteinOptions) -> Choice:
    weights = request.weights
    costs = Costs(request.points, options.order, hold=options.samples * request.size > len(weights))
    limits = request.limits if options.refit else FREE
    least, chosen = np.inf, np.arange(request.size)
    coarse = None if costs.matrix is None else _in_bytes(costs.matrix)
    for drawn in draw_batches(request, options.samples):
        subsets = drawn
        if coarse is not None:  # most subsets are ruled out from an eighth of the memory
            floors = _subset_costs(coarse[0], coarse[1] * weights, drawn)
            enough = Placement.of(costs, weights, drawn[floors.argmin()], limits).plan.cost
            subsets = drawn[floors <= enough * (1 + _ROUNDING)]
        # The cost at free probabilities is a lower bound on the cost within any limits.
        bounds = _costs_if_free(costs, weights, subsets)
        for sample in np.argsort(bounds, kind="stable"):
            if bounds[sample] >= least * (1 - TIE):
                break
            subset = subsets[sample]
            if _dearer_than(least, costs.of(subset), weights, *limits.between(request.size)):
                continue
            cost = Placement.of(costs, weights, subset, limits).plan.cost
            if cost < least:
                least, chosen = cost, subset
    if options.refit:
        return Placement.of(costs, weights, chosen, limits).choice
    return with_probabilities(request, costs, [chosen], refit=False)


def _costs_if_free(costs: Costs, weights: Vector, subsets: Indices) -> Vector:
    """The transport cost of each subset with free probabilities."""
    if costs.matrix is not None:
        return _subset_costs(costs.matrix, weights, subsets)
    whole = np.arange(subsets.shape[1])[None]
    return np.concatenate([_subset_costs(costs.of(rows), weights, whole) for rows in subsets])


@kernel
def _in_bytes(costs: Matrix) -> tuple[NDArray[np.uint8], Vector]:
    """The costs rounded down to whole units, and each row's unit.

    A cost is cut off at the row's mean, since its nearest scenario is seldom further away.
    """
    units = np.maximum(costs.sum(axis=0) / (255 * len(costs)), 1e-300)
    counts, scales = np.empty(costs.shape, dtype=np.uint8), 1 / units
    for scenario in range(len(costs)):
        for row in range(len(units)):
            counts[scenario, row] = np.int32(min(costs[scenario, row] * scales[row], 255.0))
    return counts, units


@kernel
def _subset_costs(costs: NDArray[Any], weights: Vector, subsets: Indices) -> Vector:
    totals, nearest = np.empty(len(subsets)), np.empty(len(weights), dtype=costs.dtype)
    last = subsets.shape[1] - 1
    for sample, subset in enumerate(subsets):
        for row in range(len(weights)):
            nearest[row] = costs[subset[last], row]
        for k in range(0, last, 4):  # four rows at a time, repeating the last if need be
            a, b = costs[subset[k]], costs[subset[min(k + 1, last)]]
            c, d = costs[subset[min(k + 2, last)]], costs[subset[min(k + 3, last)]]
            for row in range(len(weights)):
                nearest[row] = min(min(min(a[row], b[row]), min(c[row], d[row])), nearest[row])
        total = 0.0
        for row in range(len(weights)):
            total += weights[row] * nearest[row]
        totals[sample] = total
    return totals


@kernel
def _dearer_than(
    limit: float, costs: Matrix, weights: Vector, least: float, greatest: float
) -> bool:
    """Whether a few steps of dual ascent prove that the transport costs more than `limit`.

    Any subsidies to the scenarios give a lower bound, and each step is far cheaper than the LP.
    """
    size, count = costs.shape
    subsidies, excess = np.zeros(size), np.empty(size)
    nearest, cells = np.empty(count), np.zeros(count, dtype=np.int64)
    for _ in range(_ASCENT_STEPS if limit < np.inf else 0):
        nearest[:] = np.inf
        for cell in range(size):
            subsidy = subsidies[cell]
            for row in range(count):
                cost = costs[cell, row] - subsidy
                cells[row] = cell if cost < nearest[row] else cells[row]
                nearest[row] = min(nearest[row], cost)
        bound, excess[:] = 0.0, 0.0
        for row in range(count):
            bound += weights[row] * nearest[row]
            excess[cells[row]] += weights[row]
        for cell in range(size):
            low = least if subsidies[cell] >= 0 else greatest
            high = greatest if subsidies[cell] <= 0 else least
            wanted = min(max(excess[cell], low), high)
            bound += subsidies[cell] * wanted
            excess[cell] -= wanted
        if bound > limit or not excess.any():
            return bound > limit
        subsidies -= (1.01 * limit - bound) / (excess * excess).sum() * excess  # Polyak's step
    return False


SAMPLE_WASSERSTEIN = Method(
    "sample-wasserstein", choose_by_wasserstein, SampleWassersteinOptions, seeded=True
)
