"""`k-means`: from each cluster, the member nearest its mean."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.distances.costs import Costs
from methods.distances.wasserstein import Plan, transport
from methods.method import Choice, Count, Method, Options, Request
from methods.search.cells import Placement, cheapest

_SETTLED = 1e-3  # a constrained step that saves less than this share of the cost is the last


class KMeansOptions(Options, frozen=True):
    starts: Count = 10
    refit: bool = True


def choose(request: Request, options: KMeansOptions) -> Choice:
    costs, weights, limits = Costs(request.points, 2), request.weights, request.limits
    clusters = _clusters(request, costs, options.starts)
    chosen = _central_members(costs, clusters)
    if limits.free or not options.refit:
        return Choice(chosen, limits.impose(clusters.probabilities))

    starts = [clusters, *(_clusters(request, costs, 1) for _ in range(options.starts - 1))]
    best = min((_constrain(request, costs, start) for start in starts), key=lambda plan: plan.cost)
    # The clusters' means are not the scenarios, so the unconstrained members may yet be better.
    return cheapest(
        Placement.of(costs, weights, members, limits)
        for members in (_central_members(costs, best), chosen)
    ).choice


def _clusters(request: Request, costs: Costs, starts: int) -> Plan:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    model = KMeans(request.size, n_init=starts, random_state=request.rng.integers(2**32))
    # Threads would change the order of the sums, and with it the clusters of tied rows.
    with _thread_pools().limit(limits=1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # twins; see _fill_empty
        points = costs.columns[: request.points.shape[1]].T
        cells = model.fit_predict(points, sample_weight=request.weights).astype(np.int64)
    _fill_empty(cells, request.size)
    rows = np.arange(len(cells))
    means = _means(costs, rows, cells, request.weights)
    return Plan.priced(costs.of_points(means), rows, cells, request.weights)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _fill_empty(cells: Indices, size: int) -> None:
    """With fewer distinct rows than clusters, split twins off the largest cluster."""
    for empty in np.setdiff1d(np.arange(size), cells):
        cells[np.flatnonzero(cells == np.bincount(cells).argmax())[-1]] = empty


def _constrain(request: Request, costs: Costs, plan: Plan) -> Plan:
    """k-means with limits on each cluster's weight (Bennett, Bradley and Demiriz 2000)."""
    previous = np.inf
    while True:
        means = _means(costs, plan.rows, plan.cells, plan.amounts)
        plan = transport(costs.of_points(means), request.weights, request.limits)
        if plan.cost >= previous * (1 - _SETTLED):
            return plan
        previous = plan.cost


def _means(costs: Costs, rows: Indices, cells: Indices, amounts: Vector) -> Matrix:
    sums = [np.bincount(cells, amounts * column[rows]) for column in costs.columns]
    return np.column_stack(sums) / np.bincount(cells, amounts)[:, None]


def _central_members(costs: Costs, plan: Plan) -> Indices:
    """A different row for each cluster, although limits may split a row between clusters."""
    from scipy.optimize import linear_sum_assignment

    to_means = costs.of_points(_means(costs, plan.rows, plan.cells, plan.amounts))
    outsiders = np.full_like(to_means, 2 * to_means.max() or 1.0)
    outsiders[plan.cells, plan.rows] = 0
    return linear_sum_assignment(to_means + outsiders)[1]


METHOD = Method("k-means", choose, KMeansOptions, seeded=True)
