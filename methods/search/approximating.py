"""`approximate`: choose among a sample of the rows, in a time that grows linearly with all of them.

With free probabilities, a Wasserstein method's scenarios then move to the centres of their cells in
all the rows, and get those cells' weights.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from methods.arrays import TIE, Indices, Matrix, Vector
from methods.distances.costs import Costs
from methods.distances.wasserstein import assign_to_nearest
from methods.method import Choice, Request
from methods.search.draws import thinned
from methods.search.exchange import central_first

_SAMPLE, _PER_SCENARIO = 20_000, 40
_ROUNDS, _CANDIDATES = 4, 48
_CHUNK = 2**21  # costs that are held at a time


def sample_size(size: int, passes: float) -> int:
    """Give how many rows to choose `size` among: fewer for a method of many `passes`."""
    return max(round(_SAMPLE / max(passes, 1) ** 0.25), _PER_SCENARIO * size)


def choose_approximately(
    request: Request, choose: Callable[[Request], Choice], sample: int, order: float | None
) -> Choice:
    """Give the choice on `sample` rows. `order` is that of the Wasserstein distance, if any."""
    some, shares = thinned(request.weights, sample)
    if len(some) == len(request.weights) or len(some) < request.size:
        return choose(request)
    choice = choose(replace(request.among(some, request.size), weights=shares))
    chosen, probabilities = some[choice.indices], choice.probabilities
    if order is not None and request.limits.free:
        points, weights = request.points, request.weights
        cells = _cells(points, chosen)
        for done in range(_ROUNDS):
            request.tell(f"refining on all rows, round {done + 1} of {_ROUNDS}")
            groups = np.split(np.argsort(cells, kind="stable"), np.bincount(cells).cumsum()[:-1])
            pairs = zip(chosen, groups, strict=True)
            chosen = np.array([_centre(points, weights, order, *pair) for pair in pairs])
            cells = _cells(points, chosen)
        probabilities = np.bincount(cells, weights).astype(float)
    # A bound that was proved on the sample says nothing of all the rows.
    return Choice(chosen, probabilities, choice.status, approximate=True)


def _cells(points: Matrix, chosen: Indices) -> Indices:
    """Give each row's nearest scenario, without holding the costs of all rows at once."""
    size, cells = len(chosen), []
    for part in np.array_split(points, len(points) * size // _CHUNK + 1):
        costs = Costs(np.concatenate([points[chosen], part]), 2).of(np.arange(size))
        cells.append(assign_to_nearest(costs, np.zeros(size + len(part))).cells[size:])
    found = np.concatenate(cells)
    found[chosen] = np.arange(size)
    return found


def _centre(points: Matrix, weights: Vector, order: float, present: int, members: Indices) -> int:
    """Give the member that serves a cell best, among the `present` one and those near its mean."""
    costs, shares = Costs(points[members], order), weights[members] / weights[members].sum()
    near = central_first(costs, shares)[:_CANDIDATES]
    tried = np.append(np.searchsorted(members, present), near)
    totals = np.concatenate(
        [np.einsum("kn,n->k", block, shares) for _, block, _ in costs.blocks(tried)]
    )
    return int(members[tried[np.argmax(totals <= totals.min() * (1 + TIE))]])
