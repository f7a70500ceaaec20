"""Run two gas plants and a battery through each period at least cost.

With the capacities fixed, periods differ only in the right-hand side of one small LP, so each solve
starts from the last. Spilling is free, so the battery gains nothing by charging and discharging at
once, and the limit on their sum becomes a bound on each.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from methods.arrays import Matrix, Vector
from methods.lp.highs import load_program, optimum_of
from methods.lp.program import LinearProgram

_EFFICIENCY, _STORAGE_HOURS = 0.95, 4


@dataclass(frozen=True, eq=False)
class Dispatch:
    """How each period is run. Every array has a row for each period."""

    costs: Vector
    prices: Matrix
    """What one more MW of load would cost in each step."""
    slopes: Matrix
    """What one more MW of CCGT, OCGT or battery would add to the cost."""
    lost: Vector
    """The mean of the load that is not served, in MW."""


def dispatch(
    residual: Matrix, capacities: Vector, prices: tuple[float, float, float], step_hours: float
) -> Dispatch:
    """Run each period to meet `residual`, the load less renewables, as (periods, steps).

    `prices` are those of CCGT, OCGT and lost load.
    """
    (count, steps), (ccgt, ocgt, battery) = residual.shape, capacities
    costs = step_hours * np.repeat([*prices, 0, 0, 0], steps)
    upper = np.repeat([ccgt, ocgt, np.inf, battery, battery, _STORAGE_HOURS * battery], steps)
    rows = np.zeros(2 * steps), np.repeat([np.inf, 0], steps)
    solver = load_program(
        LinearProgram(costs, (0 * costs, upper), _matrix(steps, step_hours), rows)
    )

    supply = np.arange(steps, dtype=np.int32)
    run = Dispatch(np.zeros(count), np.zeros((count, steps)), np.zeros((count, 3)), np.zeros(count))
    for period in np.flatnonzero(residual.max(axis=1) > 0):
        solver.changeRowsBounds(steps, supply, residual[period], rows[1][:steps])
        best = optimum_of(solver)
        worth = best.reduced_costs.clip(max=0).reshape(6, steps).sum(axis=1)
        run.costs[period] = (costs * best.values).sum()
        run.prices[period] = best.duals[:steps]
        run.slopes[period] = worth[0], worth[1], worth[3] + worth[4] + _STORAGE_HOURS * worth[5]
        run.lost[period] = best.values[2 * steps : 3 * steps].mean()
    return run


@cache
def _matrix(steps: int, step_hours: float) -> Any:
    """Columns: CCGT, OCGT, lost load, charge, discharge, level. Rows: supply, then storage."""
    same = sparse.eye_array(steps)
    change = same - sparse.csr_array(np.roll(np.eye(steps), 1, axis=0))
    flows = -step_hours * _EFFICIENCY * same, step_hours / _EFFICIENCY * same
    blocks = [[same, same, same, -same, same, None], [None, None, None, *flows, change]]
    return sparse.block_array(blocks, format="csr")
