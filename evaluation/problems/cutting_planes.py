"""Benders decomposition for a few capacities and convex running costs, none negative."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from methods.arrays import Matrix, Vector
from methods.lp.highs import load_program, optimum_of

_GAP, _MOST_ROUNDS = 1e-8, 500
_MOST_GROUPS = 200  # a cut for each group of rows: more need fewer rounds, but a larger LP


def minimise_by_cuts(
    costs: Vector, running: Callable[[Vector], tuple[Vector, Matrix]], weights: Vector
) -> tuple[Vector, float]:
    """Minimise `costs @ x` plus the mean of `running(x)`: each row's cost, with its slopes."""
    width, count = len(costs), len(weights)
    groups = min(count, _MOST_GROUPS)
    grouping = sparse.csr_array((weights, (np.arange(count) % groups, np.arange(count))))
    objective, nothing = np.append(costs, np.ones(groups)), np.zeros(0)
    columns = np.zeros(width + groups), np.full(width + groups, np.inf)
    master = load_program(
        objective, columns, sparse.csr_array((0, width + groups)), (nothing, nothing)
    )

    trial = best = np.zeros(width)
    least = np.inf
    for _ in range(_MOST_ROUNDS):
        values, slopes = (grouping @ each for each in running(trial))
        if (value := float((costs * trial).sum() + values.sum())) < least:
            best, least = trial, value
        cuts = sparse.csr_array(np.hstack([-slopes, np.eye(groups)]))
        floors = values - np.einsum("gk,k->g", slopes, trial)
        entries = cuts.indptr.astype(np.int32), cuts.indices.astype(np.int32), cuts.data
        master.addRows(groups, floors, np.full(groups, np.inf), cuts.nnz, *entries)
        solution = optimum_of(master).values
        if least - (objective * solution).sum() <= _GAP * (least + 1):
            return best, least
        trial = solution[:width].clip(min=0) + 0.0
    raise ArithmeticError(f"the decomposition did not converge in {_MOST_ROUNDS} rounds")
