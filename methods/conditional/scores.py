"""How well some scenarios foretold what came."""

import numpy as np
from scipy.spatial.distance import cdist

from methods.arrays import Matrix, Vector


def energy_score(values: Matrix, probabilities: Vector, actual: Matrix, scales: Vector) -> float:
    """Give the energy score (Gneiting and Raftery 2007), in `scales`. Lower is better.

    It is the mean distance from a scenario to `actual`, less half that between two scenarios.
    `values` is (scenarios, steps, columns).
    """
    points = ((values - actual) / scales).reshape(len(values), -1)
    spread = probabilities @ cdist(points, points) @ probabilities
    return float(probabilities @ np.linalg.norm(points, axis=1) - spread / 2)


def ranks(values: Matrix, probabilities: Vector, actual: Matrix) -> Matrix:
    """Give, by step and column, the probability of lying below `actual`. Ties count half.

    It is NaN where all scenarios equal `actual`, as for the sun at night.
    """
    signs = np.sign(actual - values)
    below = (1 + np.einsum("s,s...->...", probabilities, signs)) / 2
    return np.where(signs.any(axis=0), below.clip(0, 1), np.nan)
