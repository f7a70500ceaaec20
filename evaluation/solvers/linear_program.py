"""Linear programs handed straight to HiGHS: for a small one, Pyomo would take most of the time."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from methods.arrays import Vector

Bounds = tuple[Vector, Vector]

_Status = highspy.HighsModelStatus
_MIP_GAP = 1e-7


class InfeasibleError(ArithmeticError):
    """The program has no feasible point."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A program's optimal point, with its duals, which are zero if any column is integer."""

    values: Vector
    reduced_costs: Vector
    duals: Vector


def minimise(
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    *,
    integer: NDArray[np.bool_] | None = None,
    presolve: bool = False,
) -> Optimum:
    """Minimise `costs @ x`, with `x` and `matrix @ x` within bounds. `matrix` is a CSR array.

    Every solve starts afresh, so that no result depends on what was solved before it.
    """
    solver = load_program(costs, columns, matrix, rows, integer=integer, presolve=presolve)
    try:
        return optimum_of(solver)
    except InfeasibleError:
        if solver.getModelStatus() == _Status.kInfeasible or not costs.any():
            raise
    minimise(0 * costs, columns, matrix, rows, integer=integer)  # presolve could not tell which
    raise ArithmeticError("HiGHS found no optimum: Unbounded")


def load_program(
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    *,
    integer: NDArray[np.bool_] | None = None,
    presolve: bool = False,
) -> Any:
    """Give a silent HiGHS that holds the program of `minimise`, to be changed and solved again."""
    kinds = np.zeros(len(costs), dtype=np.int32) if integer is None else integer.astype(np.int32)
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "on" if presolve or kinds.any() else "off")
    solver.setOptionValue("mip_rel_gap", _MIP_GAP)
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    sizes = len(costs), matrix.shape[0], matrix.nnz
    solver.passModel(*sizes, *form, costs, *columns, *rows, *entries, kinds)
    return solver


def optimum_of(solver: Any) -> Optimum:
    """Solve a loaded program."""
    solver.run()
    status = solver.getModelStatus()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        raise InfeasibleError("the model is infeasible")
    if status != _Status.kOptimal:
        raise ArithmeticError(f"HiGHS found no optimum: {solver.modelStatusToString(status)}")
    solution = solver.getSolution()
    duals = float(solution.dual_valid)
    parts = solution.col_value, solution.col_dual, solution.row_dual
    return Optimum(np.array(parts[0]), duals * np.array(parts[1]), duals * np.array(parts[2]))
