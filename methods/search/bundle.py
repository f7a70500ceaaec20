"""Cuts under a convex cost, from the subgradients at the decisions that have been judged."""

import numpy as np

from methods.arrays import Matrix, Vector


class Bundle:
    """A floor of one variant's cost on the true sequence. Without slopes it is −inf."""

    def __init__(self) -> None:
        self._heights: list[float] = []
        self._slopes: list[Vector] = []

    def add(self, point: Vector, cost: float, slopes: Vector | None) -> None:
        if slopes is not None:
            self._heights.append(cost - float(slopes @ point))
            self._slopes.append(slopes)

    def floor(self, point: Vector) -> float:
        """Give a cost that the decision at `point` cannot beat."""
        return float(self._at(point[None]).max()) if self._heights else -np.inf

    def best_mix(self, points: Matrix) -> Vector:
        """Give the mix of some decisions that has the lowest floor. There must be a cut."""
        from scipy.optimize import linprog

        heights, count = self._at(points), len(points)
        heights /= np.abs(heights).max() or 1.0
        above = np.column_stack([heights, -np.ones(len(heights))])
        costs, bounds = np.append(np.zeros(count), 1), [(0, 1)] * count + [(None, None)]
        found = linprog(costs, above, np.zeros(len(above)), [1 - costs], [1], bounds)
        return points[0] if found.x is None else found.x[:count] @ points

    def _at(self, points: Matrix) -> Matrix:
        return np.array(self._heights)[:, None] + np.array(self._slopes) @ points.T
