"""Hand a program to the chosen solver: to HiGHS directly, or to another one through Pyomo."""

import math
from functools import lru_cache
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from evaluation.solvers import through_pyomo
from evaluation.solvers.choice import SolverChoice
from evaluation.solvers.linear_program import Optimum, QuadraticError, minimise
from evaluation.solvers.scaling import LinearProgram
from methods import InputError
from methods.search.time_limit import check_time, seconds_left

_OPTIONS = {"small_matrix_value": 1e-12, "mip_abs_gap": 0.0, "qp_regularization_value": 1e-11}


@lru_cache(maxsize=64)
def check_solver(choice: SolverChoice) -> None:
    """Raise `InputError` unless the solver can be run, and takes its options."""
    if not choice.is_highs:
        through_pyomo.check_solver(choice)
        return
    highs = highspy.Highs()
    highs.silent()
    for name, value in choice.solver_options.items():
        plain = isinstance(value, bool | int | float | str)
        if not plain or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS rejects {name} = {value!r} in `solver_options`.")


def minimise_with(choice: SolverChoice, program: LinearProgram, hints: dict[str, Any]) -> Optimum:
    """Give the best point that the solver finds. `hints` are options for HiGHS alone."""
    if program.hessian is not None:
        _check_quadratic(choice, program)
    if not choice.is_highs:
        return _minimise_through_pyomo(choice, program)
    limits = {"mip_rel_gap": choice.mip_gap, "time_limit": choice.solve_time_limit}
    given = {name: value for name, value in limits.items() if value is not None}
    return minimise(
        program.costs,
        program.columns,
        program.matrix,
        program.rows,
        integer=program.integer,
        options=_OPTIONS | hints | choice.solver_options | given,
        hessian=program.hessian,
        offset=program.offset if choice.may_stop_early else None,
    )


def _minimise_through_pyomo(choice: SolverChoice, program: LinearProgram) -> Optimum:
    """Solve within a search's time limit. What is found as that runs out is not used."""
    check_time()
    if math.isfinite(left := seconds_left()) and through_pyomo.has_time_limit(choice):
        choice = choice.within(left + 1)
    try:
        return through_pyomo.minimise(choice, program)
    finally:
        check_time()


def _check_quadratic(choice: SolverChoice, program: LinearProgram) -> None:
    if choice.is_highs and program.integer.any():
        raise QuadraticError("HiGHS takes that only without integer variables")
    if (choice.is_highs or "ipopt" in choice.solver) and not _is_convex(program.hessian):
        raise QuadraticError(
            f"{choice.solver} takes that only if a cost is convex, or a profit concave"
        )


def _is_convex(hessian: Any) -> bool:
    """Whether the matrix is positive semidefinite, by the pivots of its LDLᵀ factors."""
    used = np.flatnonzero(np.diff(hessian.indptr))
    if ((diagonal := hessian.diagonal()[used]) <= 0).any():
        return False
    unit = sparse.diags_array(diagonal**-0.5)
    shifted = unit @ hessian[used][:, used] @ unit + 1e-8 * sparse.eye_array(len(used))
    try:
        factors = splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())
