"""An LP that is solved again and again with some of its columns, such as capacities, fixed."""

from typing import Any

import numpy as np
from scipy import sparse

from methods.arrays import Bounds, Indices, Vector
from methods.lp.highs import InfeasibleError, solve_from

_TOLERANCE = 1e-6


class FixedColumns:
    """Minimises over the other columns. A row that is left with one of them becomes its bound.

    That is what presolve would do, but it lets a solve start from the last one's basis.
    """

    def __init__(self, columns: Bounds, matrix: Any, rows: Bounds, fixed: Indices) -> None:
        self._width, self._fixed, self._rows = matrix.shape[1], fixed, rows
        self._free = free = np.setdiff1d(np.arange(self._width), fixed)
        self._own = columns[0][free], columns[1][free]
        self.on_fixed, rest = sparse.csr_array(matrix[:, fixed]), sparse.csr_array(matrix[:, free])
        rest.eliminate_zeros()
        counts = np.diff(rest.indptr)
        self._empty, self._single = np.flatnonzero(counts == 0), np.flatnonzero(counts == 1)
        self._kept = np.flatnonzero(counts > 1)
        at = rest.indptr[self._single]
        self._bounded, self._factors = rest.indices[at], rest.data[at]
        self._matrix = rest[self._kept]

    def solve(self, costs: Vector, values: Vector, start: Any = None) -> tuple[Vector, Vector, Any]:
        """Give all columns' values, all rows' duals, and a basis at which another may `start`."""
        shift = self.on_fixed @ values
        least, most = (side - shift for side in self._rows)
        slack = _TOLERANCE * (1 + abs(self.on_fixed) @ np.abs(values))[self._empty]
        if (least[self._empty] > slack).any() or (most[self._empty] < -slack).any():
            raise InfeasibleError("the model is infeasible")
        floors, ceilings = np.sort([least[self._single], most[self._single]] / self._factors, 0)
        lower, upper = (side.copy() for side in self._own)
        np.maximum.at(lower, self._bounded, floors)
        np.minimum.at(upper, self._bounded, ceilings)
        columns = lower, np.where(upper > lower - _TOLERANCE, np.maximum(lower, upper), upper)
        rows = least[self._kept], most[self._kept]
        solver, best = solve_from(start, costs[self._free], columns, self._matrix, rows)

        point, duals = np.empty(self._width), np.zeros(len(shift))
        point[self._fixed], point[self._free], duals[self._kept] = values, best.values, best.duals
        prices = best.reduced_costs[self._bounded]
        binds = np.where(
            prices > 0, floors == lower[self._bounded], ceilings == upper[self._bounded]
        )
        ties = np.bincount(self._bounded, binds).clip(min=1)[self._bounded]
        duals[self._single] = binds * prices / self._factors / ties
        return point, duals, solver.getBasis()
