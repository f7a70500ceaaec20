"""The moment-matching MIP of Kaut (2021)."""

import numpy as np
import pyomo.environ as pyo

from methods.arrays import Matrix
from methods.method import Choice, Deadline
from methods.mip.highs import BuildClock, Outcome, dot, selection_model, solve
from methods.probabilities import Limits


def solve_moment_model(
    deviations: Matrix, size: int, limits: Limits, start: Choice | None, deadline: Deadline
) -> Outcome:
    """Mix `size` rows of `deviations` to the least L1 norm. `start` refers to those rows."""
    clock = BuildClock(deadline)
    count, features = deviations.shape
    model = selection_model(count, size, None if start is None else start.indices)
    probabilities = np.zeros(count)
    if start is not None:
        probabilities[start.indices] = start.probabilities

    if limits.equal:
        shares, coefficients = list(model.x.values()), deviations / size
    else:
        least, greatest = limits.positive().between(size)
        model.p = pyo.Var(range(count), bounds=(0, 1), initialize=lambda _, n: probabilities[n])
        shares, coefficients = list(model.p.values()), deviations
        model.constraints.add(dot([1.0] * count, shares) == 1)
        for p, x in zip(shares, model.x.values(), strict=True):
            model.constraints.add(p >= least * x)
            model.constraints.add(p <= greatest * x)

    gaps = np.einsum("n,nf->f", probabilities, deviations)
    model.over = pyo.Var(range(features), bounds=(0, None), initialize=lambda _, f: max(gaps[f], 0))
    model.under = pyo.Var(
        range(features), bounds=(0, None), initialize=lambda _, f: max(-gaps[f], 0)
    )
    for f in range(features):
        if start is not None and clock.hopeless:
            return Outcome()
        slack = model.over[f], model.under[f]
        model.constraints.add(dot([*coefficients[:, f].tolist(), -1, 1], [*shares, *slack]) == 0)
    slacks = [*model.over.values(), *model.under.values()]
    model.distance = pyo.Objective(expr=dot([1.0] * len(slacks), slacks))
    return solve(model, deadline, warm=start is not None)
