"""Linear programs handed straight to HiGHS: for a small one, Pyomo would take most of the time."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from methods.arrays import Bounds, Vector
from methods.errors import NoOptimumError
from methods.search.threads import solver_threads
from methods.search.time_limit import check_time, seconds_left

_Status = highspy.HighsModelStatus
MIP_GAP = 1e-7
DEVEX = {"simplex_dual_edge_weight_strategy": 1}  # weights that are quick to set up for a basis
_STOPPED = (
    _Status.kTimeLimit,
    _Status.kIterationLimit,
    _Status.kSolutionLimit,
    _Status.kObjectiveBound,
    _Status.kObjectiveTarget,
)
_QUICK_ENTRIES = 20_000  # an LP with fewer is over before a Ctrl-C would be missed


class InfeasibleError(ArithmeticError):
    """The program has no feasible point."""


class UnboundedError(ArithmeticError):
    """The program has feasible points, but no best one."""


class OutOfTimeError(ArithmeticError):
    """The solver reached a limit before it had a feasible point."""


class QuadraticError(ArithmeticError):
    """The solver cannot take this quadratic objective. The message says why."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A program's optimal point, with its duals, which are zero if any column is integer."""

    values: Vector
    reduced_costs: Vector
    duals: Vector
    absolute_gap: float = 0.0
    """If the solve stopped early, by how much the true optimum may be lower."""


class StoppedError(NoOptimumError):
    """The user's form of `OutOfTimeError`: a solve stopped before it had a feasible point."""


@contextmanager
def expecting_an_optimum(where: str, why_infeasible: Callable[[], str]) -> Iterator[None]:
    """Report a solve without an optimum to the user. `where` is such as "these 5 rows"."""
    try:
        yield
    except InfeasibleError:
        raise NoOptimumError(why_infeasible()) from None
    except UnboundedError:
        raise NoOptimumError(
            f"the model has no optimum on {where}: Unbounded. Bound its variables."
        ) from None
    except OutOfTimeError:
        raise StoppedError(
            f"the solver stopped at its limit before it had found a solution on {where}. Raise "
            "`solve_time_limit`, or any limit in `solver_options`."
        ) from None


def relative_gap(absolute_gap: float, value: float) -> float:
    """Give `absolute_gap` as a share of `value`, and 0 for a share that is mere rounding."""
    if absolute_gap <= 1e-6 * abs(value):
        return 0.0
    return float(absolute_gap / abs(value)) if value else math.inf


def minimise(
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    *,
    integer: NDArray[np.bool_] | None = None,
    presolve: bool = False,
    options: Mapping[str, Any] | None = None,
    hessian: Any = None,
    offset: float | None = None,
) -> Optimum:
    """Minimise `costs @ x`, with `x` and `matrix @ x` within bounds. `matrix` is a CSR array.

    Every solve starts afresh, so that no result depends on what was solved before it. A
    `hessian` adds ½·xᵀHx. With the objective's `offset`, the solve may stop early, and says so.
    """
    program = columns, matrix, rows
    if solver_threads() > 1 and (hessian is not None or matrix.nnz >= _QUICK_ENTRIES):
        options = {"threads": solver_threads(), **(options or {})}
    solver = load_program(costs, *program, integer=integer, presolve=presolve, options=options)
    linear = integer is None or not integer.any()
    if hessian is not None:
        half = sparse.tril(hessian, format="csc")
        entries = half.indptr.astype(np.int32), half.indices.astype(np.int32), half.data
        solver.passHessian(len(costs), half.nnz, int(highspy.HessianFormat.kTriangular), *entries)
    # This thread's pool of workers keeps the size that it first had.
    quick = linear and hessian is None and "threads" not in (options or {})
    try:
        if offset is None:
            return optimum_of(solver, quick=quick)
        solver.changeObjectiveOffset(offset)
        return _best_found(solver, quick, linear)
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
    solver.setOptionValue("mip_rel_gap", MIP_GAP)
    if integer.any():  # or each worker's search would start a thread for every core
        solver.setOptionValue("threads", solver_threads())
    for name, value in (options or {}).items():
        solver.setOptionValue(name, value)
    pass_program(solver, costs, columns, matrix, rows, integer)
    return solver


def solve_from(
    basis: Any, costs: Vector, columns: Bounds, matrix: Any, rows: Bounds
) -> tuple[Any, Optimum]:
    """Solve an LP from the `basis` of a like one, if any. Give the solver with the optimum."""
    if basis is not None:
        solver = load_program(costs, columns, matrix, rows, options=DEVEX)
        solver.setBasis(basis)
        with suppress(ArithmeticError):  # the basis can be singular here
            return solver, optimum_of(solver)
    solver = load_program(costs, columns, matrix, rows, presolve=True)
    return solver, optimum_of(solver)


def optimum_of(solver: Any, *, quick: bool = True) -> Optimum:
    """Solve a loaded program. Unless it is small and `quick`, as an LP is, Ctrl-C interrupts it."""
    check_time()
    if quick and solver.getNumNz() < _QUICK_ENTRIES:
        solver.run()
    else:
        run_interruptibly(solver)
    status = solver.getModelStatus()
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        raise InfeasibleError("the model is infeasible")
    if status == _Status.kUnbounded:
        raise UnboundedError("HiGHS found no optimum: Unbounded")
    if status in _STOPPED:
        raise OutOfTimeError("HiGHS found no optimum within its limits")
    if status != _Status.kOptimal:
        raise ArithmeticError(f"HiGHS found no optimum: {solver.modelStatusToString(status)}")
    return _point(solver)


def _best_found(solver: Any, quick: bool, linear: bool) -> Optimum:
    """Solve a loaded program as far as its limits allow."""
    try:
        best = optimum_of(solver, quick=quick)
    except OutOfTimeError:
        if solver.getInfo().primal_solution_status != int(highspy.kSolutionStatusFeasible):
            raise
        best = replace(_point(solver), absolute_gap=math.inf)
    if linear:
        return best
    info = solver.getInfo()
    return replace(best, absolute_gap=max(info.objective_function_value - info.mip_dual_bound, 0.0))


def _point(solver: Any) -> Optimum:
    solution = solver.getSolution()
    duals = float(solution.dual_valid)
    parts = solution.col_value, solution.col_dual, solution.row_dual
    return Optimum(np.array(parts[0]), duals * np.array(parts[1]), duals * np.array(parts[2]))


_GRACE = 0.5  # seconds for an interrupted solve to end in


def pass_program(
    solver: Any,
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    integer: NDArray[np.bool_],
) -> None:
    """Load the minimisation of `costs @ x`, with `x` and the CSR `matrix @ x` within bounds."""
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    sizes = len(costs), matrix.shape[0], matrix.nnz
    kinds = integer.astype(np.int32)
    status = solver.passModel(*sizes, *form, costs, *columns, *rows, *entries, kinds)
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError("HiGHS could not load the program: one of its numbers is too large")


def run_interruptibly(solver: Any) -> None:
    """Run HiGHS in a thread, so that this one is free to handle signals.

    After an interruption HiGHS stops when it next looks at its clock, which the caller does not
    wait for. Its own interrupt callbacks are polled less often, and swallow `KeyboardInterrupt`.
    """
    done, errors = threading.Event(), list[Exception]()
    own_limit = solver.getOptionValue("time_limit")[1]
    if math.isfinite(
        left := seconds_left()
    ):  # a heuristic's own MIP only sees the limit at its start
        solver.setOptionValue("time_limit", min(own_limit, solver.getRunTime() + left + _GRACE))

    def run() -> None:
        try:
            solver.run()
            highspy.Highs.resetThreadScheduler(False)  # this thread's; it can deadlock on Windows
        except Exception as error:
            errors.append(error)
        finally:
            done.set()

    try:
        # Not a daemon: one that returns from C++ while Python shuts down aborts the process.
        threading.Thread(target=run, name="HiGHS", daemon=False).start()
        while not done.wait(0.1):
            check_time()
        check_time()
    except BaseException:
        solver.setOptionValue("time_limit", 0.0)
        done.wait(_GRACE)
        raise
    solver.setOptionValue("time_limit", own_limit)
    if errors:
        raise errors[0]
