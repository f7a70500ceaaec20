"""The exact Wasserstein MIP: a p-median problem, with limits on what each scenario receives."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from methods.arrays import Matrix, Vector
from methods.method import Deadline
from methods.mip.highs import BuildClock, Outcome, dot, selection_model, solve, without_collection
from methods.probabilities import Limits
from methods.search.cells import Placement


@without_collection()
def solve_wasserstein_model(
    costs: Matrix, weights: Vector, limits: Limits, start: Placement, deadline: Deadline
) -> Outcome:
    """`share[i, j]` is the part of row i's weight that goes to row j. `start` has a cost."""
    clock = BuildClock(deadline)
    count, size, plan = len(weights), len(start.chosen), start.plan
    model = selection_model(count, size, start.chosen)
    initial = np.zeros((count, count))
    np.add.at(initial, (plan.rows, start.chosen[plan.cells]), plan.amounts / weights[plan.rows])

    model.share = pyo.Var(pyo.Any, dense=False, bounds=(0, 1))
    for i in range(count):
        if clock.hopeless:
            return Outcome()
        shares = [model.share[i, j] for j in range(count)]
        model.constraints.add(dot([1.0] * count, shares) == 1)
        for share, x, value in zip(shares, model.x.values(), initial[i].tolist(), strict=True):
            share.set_value(value, skip_validation=True)
            model.constraints.add(
                dot([1, -1], (share, x)) <= 0
            )  # far tighter than one such row for each j

    for j in range(count) if not limits.free else ():
        inflow = [*(model.share[i, j] for i in range(count)), model.x[j]]
        model.constraints.add(dot([*(size * weights).tolist(), -limits.lower], inflow) >= 0)
        model.constraints.add(dot([*(size * weights).tolist(), -limits.upper], inflow) <= 0)

    unit = plan.cost / count  # HiGHS's tolerances are absolute
    prices = (weights[:, None] * costs / unit).ravel().tolist()
    model.cost = pyo.Objective(expr=dot(prices, model.share.values()))
    if clock.hopeless:
        return Outcome()
    outcome = solve(model, deadline, warm=True)
    return replace(outcome, bound=outcome.bound * unit)
