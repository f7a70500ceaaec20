"""Clusters around their means, which need not be rows."""

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.distances.costs import Costs
from methods.distances.wasserstein import Plan, transport
from methods.probabilities import Limits

_SETTLED = 1e-3  # a step that saves less than this share of the cost is the last


def constrain(costs: Costs, weights: Vector, plan: Plan, limits: Limits) -> Plan:
    """k-means with limits on each cluster's weight (Bennett, Bradley and Demiriz 2000)."""
    previous = np.inf
    while True:
        plan = transport(
            costs_to_means(costs, plan.rows, plan.cells, plan.amounts), weights, limits
        )
        if plan.cost >= previous * (1 - _SETTLED):
            return plan
        previous = plan.cost


def central_members(costs: Costs, plan: Plan) -> Indices:
    """A different row for each cluster, although limits may split a row between clusters."""
    from scipy.optimize import linear_sum_assignment

    to_means = costs_to_means(costs, plan.rows, plan.cells, plan.amounts)
    outsiders = np.full_like(to_means, 2 * to_means.max() or 1.0)
    outsiders[plan.cells, plan.rows] = 0
    return linear_sum_assignment(to_means + outsiders)[1]


def costs_to_means(costs: Costs, rows: Indices, cells: Indices, amounts: Vector) -> Matrix:
    """(clusters, rows), for the clusters that these flows make."""
    sums = [np.bincount(cells, amounts * column[rows]) for column in costs.columns]
    return costs.of_points(np.column_stack(sums) / np.bincount(cells, amounts)[:, None])
