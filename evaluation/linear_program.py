"""Linear programs handed straight to HiGHS: for a small one, Pyomo would take most of the time."""

from typing import Any

import highspy
import numpy as np

from methods.arrays import Vector

Bounds = tuple[Vector, Vector]


def load_program(costs: Vector, columns: Bounds, matrix: Any, rows: Bounds) -> Any:
    """A silent HiGHS that holds: minimise `costs @ x`, with `x` and `matrix @ x` within bounds.

    `matrix` is a SciPy CSC array.
    """
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = costs
    program.col_lower_, program.col_upper_ = columns
    program.row_lower_, program.row_upper_ = rows
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("presolve", "off")
    solver.passModel(program)
    return solver


def solve_program(solver: Any) -> tuple[Vector, Vector]:
    """The optimal values of the columns, and the duals of the rows."""
    solver.run()
    status = solver.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal:
        raise ArithmeticError(f"HiGHS found no optimum: {solver.modelStatusToString(status)}")
    solution = solver.getSolution()
    return np.array(solution.col_value), np.array(solution.row_dual)
