"""Forward selection: always add the row that lowers the Wasserstein cost most."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from methods.arrays import TIE, Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs
from methods.method import MEMORY_BUDGET

_FIRST_BATCH = 16


@dataclass(frozen=True, eq=False)
class _Sketch:
    """All costs rounded down to 16 bits: bounds so tight that few rows need pricing exactly."""

    floors: NDArray[np.uint16]
    unit: float

    @classmethod
    def if_useful(cls, costs: Costs) -> "_Sketch | None":
        if costs.matrix is not None or 2 * costs.count**2 > MEMORY_BUDGET:
            return None
        largest = 2**costs.order * costs.of(np.array([0])).max()  # by the triangle inequality
        return cls(np.empty((costs.count, costs.count), np.uint16), largest / 65_000 or 1.0)

    def gain_bounds(self, weights: Vector, nearest: Vector) -> Vector:
        rows, bounds = np.arange(len(weights)), np.empty(len(weights))
        _refresh(self.floors, rows, rows, weights, nearest / self.unit, bounds)
        return bounds * self.unit * (1 + 1e-9)


def greedy_picks(costs: Costs, weights: Vector) -> Iterator[tuple[int, float]]:
    """Yield each pick with the cost that remains after it. Ties go to the earlier row.

    A row's gain can only shrink as the selection grows, so an old gain is an upper bound, and only
    rows whose bound could still win are priced again (Minoux 1978).
    """
    totals, sketch = np.empty(costs.count), _Sketch.if_useful(costs)
    for some, block, at in costs.blocks(np.arange(costs.count)):
        totals[some] = _totals(block, at, weights)
        if sketch:
            sketch.floors[some] = block / sketch.unit
    pick = int(np.argmax(totals <= totals.min() * (1 + TIE)))
    nearest = np.full(costs.count, np.inf)
    gains = np.full(costs.count, np.inf)
    for remaining in range(costs.count - 1, -1, -1):
        np.minimum(nearest, costs.of(np.array([pick]))[0], out=nearest)
        gains[pick] = -np.inf
        cost = float((weights * nearest).sum())
        yield pick, cost
        if sketch:
            np.minimum(gains, sketch.gain_bounds(weights, nearest), out=gains)
        if remaining:
            pick = _best_addition(costs, weights, nearest, gains, remaining, TIE * cost)


def greedy_selection(costs: Costs, weights: Vector, size: int) -> Indices:
    """The first `size` picks, in the order of picking."""
    return np.array([pick for pick, _ in islice(greedy_picks(costs, weights), size)])


def _best_addition(
    costs: Costs, weights: Vector, nearest: Vector, gains: Vector, remaining: int, tie: float
) -> int:
    """Refresh `gains` from the top down, until no stale one can match the best."""
    queue = np.argsort(-gains)[:remaining]
    best, done, step = -np.inf, 0, _FIRST_BATCH
    while done < remaining and gains[queue[done]] >= best - tie:
        batch = queue[done : done + step]
        for some, block, at in costs.blocks(batch):
            best = max(best, _refresh(block, at, some, weights, nearest, gains))
        done += len(batch)
        step += step // 2
    return int(np.argmax(gains >= best - tie))


@kernel
def _totals(block: Matrix, at: Indices, weights: Vector) -> Vector:
    totals = np.empty(len(at))
    for k in range(len(at)):
        costs, total = block[at[k]], 0.0
        for row in range(len(weights)):
            total += weights[row] * costs[row]
        totals[k] = total
    return totals


@kernel
def _refresh(
    block: NDArray[Any],
    at: Indices,
    candidates: Indices,
    weights: Vector,
    nearest: Vector,
    gains: Vector,
) -> float:
    """Store what adding each candidate would save, and give the most."""
    best = 0.0
    for k in range(len(at)):
        costs, gain = block[at[k]], 0.0
        for row in range(len(weights)):
            gain += weights[row] * max(nearest[row] - costs[row], 0.0)
        gains[candidates[k]] = gain
        best = max(best, gain)
    return best
