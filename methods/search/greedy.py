"""Forward selection: always add the row that lowers the Wasserstein cost most."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from methods.arrays import TIE, Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs

_FIRST_BATCH = 16


def greedy_picks(costs: Costs, weights: Vector) -> Iterator[tuple[int, float]]:
    """Yield each pick with the cost that remains after it. Ties go to the earlier row.

    A row's gain can only shrink as the selection grows, so an old gain is an upper bound, and only
    rows whose bound could still win are priced again (Minoux 1978).
    """
    totals = np.concatenate(
        [_totals(block, at, weights) for _, block, at in costs.blocks(np.arange(costs.count))]
    )
    pick = int(np.argmax(totals <= totals.min() * (1 + TIE)))
    nearest = np.full(costs.count, np.inf)
    gains = np.full(costs.count, np.inf)
    for remaining in range(costs.count - 1, -1, -1):
        np.minimum(nearest, costs.of(np.array([pick]))[0], out=nearest)
        gains[pick] = -np.inf
        cost = float((weights * nearest).sum())
        yield pick, cost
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
    block: Matrix, at: Indices, candidates: Indices, weights: Vector, nearest: Vector, gains: Vector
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
