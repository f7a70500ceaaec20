"""The cheapest way to move the data's weight onto some scenarios."""

from dataclasses import dataclass

import numpy as np

from methods.arrays import Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs
from methods.probabilities import Limits

_NO_ITERATION_LIMIT = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Transport:
    """A transport plan: `amounts[k]` of the weight of `rows[k]` goes to scenario `cells[k]`."""

    rows: Indices
    cells: Indices
    amounts: Vector
    cost: float
    probabilities: Vector

    @classmethod
    def priced(cls, costs: Matrix, rows: Indices, cells: Indices, amounts: Vector) -> "Transport":
        """The plan of these flows, with its cost and the weight that each scenario receives."""
        cost = float((amounts * costs[cells, rows]).sum())
        received = np.bincount(cells, amounts, minlength=len(costs)).astype(float, copy=False)
        return cls(rows, cells, amounts, cost, received)


def wasserstein_distance(
    points: Matrix, weights: Vector, chosen: Indices, probabilities: Vector, order: float = 1
) -> float:
    """The Wasserstein distance between the weighted points and the chosen ones."""
    costs = Costs(points, order)
    return costs.distance(plan_for(costs.of(chosen), weights, chosen, probabilities).cost)


def plan_for(costs: Matrix, weights: Vector, chosen: Indices, probabilities: Vector) -> Transport:
    """The cheapest plan that gives the scenarios exactly these probabilities."""
    plan = assign_to_nearest(costs, weights, chosen)
    if np.allclose(plan.probabilities, probabilities, rtol=1e-12, atol=0):
        return plan
    return Transport.priced(costs, *_flows(costs, weights, probabilities))


def assign_to_nearest(costs: Matrix, weights: Vector, chosen: Indices | None = None) -> Transport:
    """Send each row to its nearest scenario, and a `chosen` row to itself even if it has a twin.

    With free probabilities no plan is cheaper (Dupačová et al. 2003, theorem 2).
    `costs` is (scenarios, rows).
    """
    cells = _nearest(costs)
    if chosen is not None:
        cells[chosen] = np.arange(len(chosen))
    return Transport.priced(costs, np.arange(len(weights)), cells, weights)


def transport(
    costs: Matrix, weights: Vector, limits: Limits, chosen: Indices | None = None
) -> Transport:
    """The cheapest plan that gives every scenario a probability within `limits`."""
    plan = assign_to_nearest(costs, weights, chosen)
    if limits.admit(plan.probabilities):
        return plan
    size, count = costs.shape
    least, greatest = limits.between(size)
    if limits.equal:
        return Transport.priced(costs, *_flows(costs, weights, np.full(size, least)))

    # Each scenario is split into a part that must be filled and a part that may be. One more row
    # fills what is left over, and is priced out of the parts that must be filled.
    leftover = np.repeat([2 * costs.max() + 1e-300, 0.0], size)
    rows, parts, amounts = _flows(
        np.column_stack([np.vstack([costs, costs]), leftover]),
        np.append(weights, size * greatest - 1),
        np.repeat([least, greatest - least], size),
    )
    real = rows < count
    return Transport.priced(costs, rows[real], parts[real] % size, amounts[real])


def _flows(costs: Matrix, supply: Vector, demand: Vector) -> tuple[Indices, Indices, Vector]:
    import ot

    scaled = np.ascontiguousarray(costs.T) / (costs.max() or 1.0)
    flows = ot.emd(supply, demand, scaled, numItermax=_NO_ITERATION_LIMIT, center_dual=False)
    rows, cells = np.divmod(np.flatnonzero(flows > 1e-12 * supply[:, None]), len(demand))
    return rows, cells, flows[rows, cells]


@kernel
def _nearest(costs: Matrix) -> Indices:
    least = costs[0].copy()
    cells = np.zeros(costs.shape[1], dtype=np.int64)
    for cell in range(1, len(costs)):
        for row in range(costs.shape[1]):
            cells[row] = cell if costs[cell, row] < least[row] else cells[row]
            least[row] = min(least[row], costs[cell, row])
    return cells
