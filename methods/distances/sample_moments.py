"""The sample moment distance, which standardises each candidate by its own mean and deviation."""

import math

import numpy as np

from methods.arrays import Indices, Matrix, Vector, kernel
from methods.data.matching import mean_and_deviation


class SampleMoments:
    """The data's moments, against which subsets of equally likely rows are scored."""

    def __init__(
        self, points: Matrix, weights: Vector, importance: Vector, emphasis: Vector
    ) -> None:
        mean, deviation = mean_and_deviation(points, weights)
        self._scores = (points - mean) / np.where(deviation > 0, deviation, 1.0)
        columns = np.ascontiguousarray(self._scores.T)
        self._marginal = np.array([_standardise(column, weights) for column in columns])
        self._correlation = np.einsum("an,bn->ab", columns * weights, columns)
        pairs = np.triu(np.sqrt(np.outer(emphasis, emphasis)), 1)
        self._marginal_weights = np.outer(emphasis / emphasis.sum(), importance[:4])
        self._pair_weights = importance[4] * pairs / (pairs.sum() or 1.0)

    def distances(self, subsets: Indices) -> Vector:
        """The sample moment distance of each subset. `subsets` is (subsets, size)."""
        return _distances(
            self._scores,
            subsets,
            self._marginal,
            self._marginal_weights,
            self._correlation,
            self._pair_weights,
        )


@kernel
def _distances(
    scores: Matrix,
    subsets: Indices,
    marginal: Matrix,
    marginal_weights: Matrix,
    correlation: Matrix,
    pair_weights: Matrix,
) -> Vector:
    size, width = subsets.shape[1], scores.shape[1]
    equal = np.full(size, 1 / size)
    columns = np.empty((width, size))
    distances = np.zeros(len(subsets))
    for sample in range(len(subsets)):
        for k in range(size):
            for a in range(width):
                columns[a, k] = scores[subsets[sample, k], a]
        total = 0.0
        for a in range(width):
            own = _standardise(columns[a], equal)
            for moment in range(4):
                total += marginal_weights[a, moment] * abs(own[moment] - marginal[a, moment])
            for b in range(a):
                product = 0.0
                for k in range(size):
                    product += columns[a, k] * columns[b, k]
                total += pair_weights[b, a] * abs(product / size - correlation[b, a])
        distances[sample] = total
    return distances


@kernel
def _standardise(column: Vector, weights: Vector) -> tuple[float, float, float, float]:
    """Standardise in place, and give the mean, deviation, skewness and kurtosis.

    A column that does not vary becomes zeros, so its higher moments and correlations are 0.
    """
    mean, variance, skewness, kurtosis, changes = 0.0, 0.0, 0.0, 0.0, 0
    for k in range(len(column)):
        mean += weights[k] * column[k]
        changes += column[k] != column[0]
    for k in range(len(column)):
        variance += weights[k] * (column[k] - mean) ** 2
    deviation = math.sqrt(variance) if changes else 0.0
    scale = 1 / deviation if deviation > 0 else 0.0
    for k in range(len(column)):
        score = (column[k] - mean) * scale
        column[k] = score
        skewness += weights[k] * score**3
        kurtosis += weights[k] * score**4
    return mean, deviation, skewness, kurtosis
