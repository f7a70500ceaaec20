"""The cheapest way to move the data's weight onto some scenarios."""

from dataclasses import dataclass

import numpy as np

from methods.arrays import Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs
from methods.distances.flows import cheapest_flows
from methods.probabilities import Limits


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
    wanted = probabilities * (weights.sum() / probabilities.sum())
    return Transport.priced(costs, *cheapest_flows(costs, weights, wanted, wanted))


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
    least, greatest = (np.full(len(costs), end) for end in limits.between(len(costs)))
    return Transport.priced(costs, *cheapest_flows(costs, weights, least, greatest))


@kernel
def _nearest(costs: Matrix) -> Indices:
    least = costs[0].copy()
    cells = np.zeros(costs.shape[1], dtype=np.int64)
    for cell in range(1, len(costs)):
        for row in range(costs.shape[1]):
            cells[row] = cell if costs[cell, row] < least[row] else cells[row]
            least[row] = min(least[row], costs[cell, row])
    return cells
