"""Forward selection: always add the row that lowers the Wasserstein cost most."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from methods.arrays import TIE, Indices, Vector, kernel
from methods.distances.costs import Costs
from methods.distances.floors import Floors

_FIRST_BATCH = 16
_MARGIN = 1 + 1e-9  # for the rounding of sums over floors


def greedy_picks(costs: Costs, weights: Vector) -> Iterator[tuple[int, float]]:
    """Yield each pick with the cost that remains after it. Ties go to the earlier row.

    A row's gain can only shrink as the selection grows, so an old gain is an upper bound, and only
    rows whose bound could still win are priced again (Minoux 1978). Where the costs are not held,
    their floors rule out most of those too.
    """
    floors = Floors.if_useful(costs)
    pick = _most_central(costs, floors, weights)
    nearest = np.full(costs.count, np.inf)
    gains = np.full(costs.count, np.inf)
    for remaining in range(costs.count - 1, -1, -1):
        np.minimum(nearest, costs.of(np.array([pick]))[0], out=nearest)
        gains[pick] = -np.inf
        cost = float((weights * nearest).sum())
        yield pick, cost
        if remaining:
            pick = _best_addition(costs, floors, weights, nearest, gains, TIE * cost)


def greedy_selection(costs: Costs, weights: Vector, size: int) -> Indices:
    """The first `size` picks, in the order of picking."""
    return np.array([pick for pick, _ in islice(greedy_picks(costs, weights), size)])


def _most_central(costs: Costs, floors: Floors | None, weights: Vector) -> int:
    candidates, totals = np.arange(costs.count), np.full(costs.count, np.inf)
    if floors:
        least = floors.unit * _totals(floors.levels, candidates, weights)
        attained = (costs.of(np.array([least.argmin()])) * weights).sum()
        candidates = candidates[least <= attained * _MARGIN]
    for some, block, at in costs.blocks(candidates):
        totals[some] = _totals(block, at, weights)
    return int(np.argmax(totals <= totals.min() * (1 + TIE)))


def _best_addition(
    costs: Costs, floors: Floors | None, weights: Vector, nearest: Vector, gains: Vector, tie: float
) -> int:
    """The row that gains most. `gains` are refreshed from the top until no stale one can win."""
    best = 0.0

    def contenders(rows: Indices, step: int) -> Iterator[Indices]:
        queue, done = rows[np.argsort(-gains[rows])], 0
        while done < len(queue) and gains[queue[done]] >= best - tie:
            yield queue[done : done + step]
            done, step = done + step, step + (step + 1) // 2

    for stale in contenders(np.flatnonzero(gains >= 0), _FIRST_BATCH):
        if floors:
            _refresh(floors.levels, stale, stale, weights, nearest / floors.unit, gains)
            gains[stale] *= floors.unit * _MARGIN
        for batch in contenders(stale, 1) if floors else [stale]:
            for some, block, at in costs.blocks(batch):
                best = max(best, _refresh(block, at, some, weights, nearest, gains))
    return int(np.argmax(gains >= best - tie))


@kernel
def _totals(block: NDArray[Any], at: Indices, weights: Vector) -> Vector:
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
    """Store in `gains` what adding each candidate would save, and return the largest saving."""
    best = 0.0
    for k in range(len(at)):
        costs, gain = block[at[k]], 0.0
        for row in range(len(weights)):
            gain += weights[row] * max(nearest[row] - costs[row], 0.0)
        gains[candidates[k]] = gain
        best = max(best, gain)
    return best
