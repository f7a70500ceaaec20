"""Linear programs handed straight to HiGHS: for a small one, Pyomo would take most of the time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from methods.arrays import Vector
from methods.search.highs import Bounds, pass_program, run_interruptibly

_Status = highspy.HighsModelStatus
_MIP_GAP = 1e-7
_QUICK_ENTRIES = 20_000  # an LP with fewer is over before a Ctrl-C would be missed


class InfeasibleError(ArithmeticError):
    """The program has no feasible point."""


class UnboundedError(ArithmeticError):
    """The program has feasible points, but no best one."""


class OutOfTimeError(ArithmeticError):
    """HiGHS reached its time limit."""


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
    options: Mapping[str, Any] | None = None,
) -> Optimum:
    """Minimise `costs @ x`, with `x` and `matrix @ x` within bounds. `matrix` is a CSR array.

    Every solve starts afresh, so that no result depends on what was solved before it.
    """
    program = columns, matrix, rows
    solver = load_program(costs, *program, integer=integer, presolve=presolve, options=options)
    try:
        return optimum_of(solver, quick=integer is None or not integer.any())
    except InfeasibleError:
        if solver.getModelStatus() == _Status.kInfeasible or not costs.any():
            raise
    minimise(0 * costs, *program, integer=integer, options=options)  # presolve could not tell which
    raise UnboundedError("HiGHS found no optimum: Unbounded")


def load_program(
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    *,
    integer: NDArray[np.bool_] | None = None,
    presolve: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Give a silent HiGHS that holds the program of `minimise`, to be changed and solved again."""
    integer = np.zeros(len(costs), dtype=bool) if integer is None else integer
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "on" if presolve or integer.any() else "off")
    solver.setOptionValue("mip_rel_gap", _MIP_GAP)
    for name, value in (options or {}).items():
        solver.setOptionValue(name, value)
    pass_program(solver, costs, columns, matrix, rows, integer)
    return solver


def optimum_of(solver: Any, *, quick: bool = True) -> Optimum:
    """Solve a loaded program. Unless it is small and `quick`, as an LP is, Ctrl-C interrupts it."""
    if quick and solver.getNumNz() < _QUICK_ENTRIES:
        solver.run()
    else:
        run_interruptibly(solver)
    status = solver.getModelStatus()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        raise InfeasibleError("the model is infeasible")
    if status == _Status.kUnbounded:
        raise UnboundedError("HiGHS found no optimum: Unbounded")
    if status == _Status.kTimeLimit:
        raise OutOfTimeError("HiGHS found no optimum within its time limit")
    if status != _Status.kOptimal:
        raise ArithmeticError(f"HiGHS found no optimum: {solver.modelStatusToString(status)}")
    solution = solver.getSolution()
    duals = float(solution.dual_valid)
    parts = solution.col_value, solution.col_dual, solution.row_dual
    return Optimum(np.array(parts[0]), duals * np.array(parts[1]), duals * np.array(parts[2]))
