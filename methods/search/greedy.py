"""Forward selection: always add the row that lowers the Wasserstein cost most."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from methods.arrays import TIE, Indices, Vector
from methods.distances.costs import Costs
from methods.distances.floors import HeldFloors, StreamedFloors, floors_of, gains, totals
from methods.method import Tell, silent

_FIRST_BATCH = 16
_LARGEST_BATCH = 1024  # rows that are priced between two chances to stop

_Floors = HeldFloors | StreamedFloors | None


def greedy_picks(costs: Costs, weights: Vector, tell: Tell = silent) -> Iterator[tuple[int, float]]:
    """Yield each pick with the cost that remains after it. Ties go to the earlier row.

    A row's gain can only shrink as the selection grows, so an old gain is an upper bound, and only
    rows whose bound could still win are priced again (Minoux 1978). Where the costs are not held,
    their floors rule out most of those too.
    """
    floors = floors_of(costs)
    pick = _most_central(costs, floors, weights, tell)
    nearest = np.full(costs.count, np.inf)
    bounds = np.full(costs.count, np.inf)
    for remaining in range(costs.count - 1, -1, -1):
        np.minimum(nearest, costs.of(np.array([pick]))[0], out=nearest)
        bounds[pick] = -np.inf
        cost = float((weights * nearest).sum())
        yield pick, cost
        if remaining:
            telling = partial(_tell_of, tell, costs.count - remaining + 1)
            pick = _best_addition(costs, floors, weights, nearest, bounds, TIE * cost, telling)


def greedy_selection(costs: Costs, weights: Vector, size: int, tell: Tell = silent) -> Indices:
    """The first `size` picks, in the order of picking."""
    return np.array([pick for pick, _ in islice(greedy_picks(costs, weights, tell), size)])


def _tell_of(tell: Tell, pick: int, compared: int) -> None:
    tell(f"pick {pick}, {compared:,} rows compared")


def _most_central(costs: Costs, floors: _Floors, weights: Vector, tell: Tell) -> int:
    candidates, exact = np.arange(costs.count), np.full(costs.count, np.inf)
    if floors:
        least = np.empty(costs.count)
        for some in np.array_split(candidates, -(-costs.count // _LARGEST_BATCH)):
            least[some] = floors.totals(some, weights)
            _tell_of(tell, 1, some[-1] + 1)
        attained = (costs.of(np.array([least.argmin()])) * weights).sum()
        candidates = candidates[least <= attained * (1 + 2 * TIE)]
    for some, block, at in costs.blocks(candidates):
        exact[some] = totals(block, at, weights)
    return int(np.argmax(exact <= exact.min() * (1 + TIE)))


def _best_addition(
    costs: Costs,
    floors: _Floors,
    weights: Vector,
    nearest: Vector,
    bounds: Vector,
    tie: float,
    tell: Callable[[int], None],
) -> int:
    """The row that gains most. `bounds` are refreshed from the top until no stale one can win."""
    best, compared = 0.0, 0

    def contenders(rows: Indices, step: int) -> Iterator[Indices]:
        queue, done = rows[np.argsort(-bounds[rows])], 0
        while done < len(queue) and bounds[queue[done]] >= best - tie:
            yield queue[done : done + step]
            done, step = done + step, min(step + (step + 1) // 2, _LARGEST_BATCH)

    for stale in contenders(np.flatnonzero(bounds >= 0), _FIRST_BATCH):
        if floors:
            bounds[stale] = floors.gains(stale, weights, nearest)
        for batch in contenders(stale, 1) if floors else [stale]:
            for some, block, at in costs.blocks(batch):
                bounds[some] = found = gains(block, at, weights, nearest)
                best = max(best, found.max())
        compared += len(stale)
        tell(compared)
    return int(np.argmax(bounds >= best - tie))
