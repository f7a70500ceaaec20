"""What the next set should get right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Matrix, Vector
from methods.matching import mean_and_deviation
from methods.problem_driven.pool import Pool

_MOST_SHAPE_COLUMNS = 32
_IMPORTANCE = 5.0  # of the data's shape, and of each variant's own features, beside one close rival
_LARGEST_MARGIN = 1.5
_OVERSTATING = 0.01  # the cost of showing too large a lead, beside that of too small a one


@dataclass(frozen=True, eq=False)
class Targets:
    """A good set's mean of each feature is near 0."""

    features: NDArray[np.float32]
    """(rows, features)"""
    excess_costs: NDArray[np.float32]
    """How much a mean above 0 counts, beside one as far below."""


def broad_shape(points: Matrix, weights: Vector, rng: np.random.Generator) -> Matrix:
    """The columns' means and spreads, which keep a set useful for a slightly different model."""
    scores = standardised(points, weights)
    if scores.shape[1] > _MOST_SHAPE_COLUMNS:  # a random projection roughly keeps all distances
        directions = rng.standard_normal((scores.shape[1], _MOST_SHAPE_COLUMNS))
        scores = np.einsum("na,ak->nk", scores, directions)
    return _as_one(np.hstack([scores, np.abs(scores)]), weights)


def set_targets(
    pools: Sequence[Pool], shape: Matrix, weights: Vector, rng: np.random.Generator
) -> Targets:
    """A large margin holds the next decision near the best; a small one lets better ones appear."""
    margin = rng.uniform(0, _LARGEST_MARGIN)
    leads = [lead for pool in pools for lead in pool.leads(margin)]
    offered = [
        _as_one(best.features, weights)
        for best in (pool.best for pool in pools)
        if best is not None and best.features is not None
    ]
    features = np.ascontiguousarray(np.column_stack([*leads, shape, *offered]), dtype=np.float32)
    excess_costs = np.ones(features.shape[1], dtype=np.float32)
    excess_costs[: len(leads)] = _OVERSTATING
    return Targets(features, excess_costs)


def costly_row(pools: Sequence[Pool], weights: Vector, rng: np.random.Generator) -> list[int]:
    """Draw a row on which a best decision does badly, if there is one.

    Where no probability may be small, such a row spoils every mean and would never be tried, though
    it may be just what makes the next decision cautious enough.
    """
    best = pools[int(rng.integers(len(pools)))].best
    if best is None or not (losses := (best.value - best.contributions).clip(min=0)).any():
        return []
    odds = weights * (losses / losses.max()) ** 2
    return [int(rng.choice(len(odds), p=odds / odds.sum()))]


def _as_one(columns: Matrix, weights: Vector) -> Matrix:
    """Scaled so that together they count the same however many they are."""
    scores = standardised(columns, weights)
    return scores * (_IMPORTANCE / np.sqrt(max(scores.shape[1], 1)))


def standardised(columns: Matrix, weights: Vector) -> Matrix:
    """The columns that vary, with mean 0 and deviation 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)]
    mean, deviation = mean_and_deviation(varying, weights)
    return (varying - mean) / deviation
