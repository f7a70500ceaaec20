"""Solve a program of any scale, and hold the answer to the program as it was written."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from evaluation.programs.choice import SolverChoice
from evaluation.programs.scaling import (
    SAFE_RATIO,
    Scaling,
    is_well_scaled,
    m_ratios,
    tightened,
    typical_limit,
    with_whole_sides,
)
from methods import InputError
from methods.arrays import Vector
from methods.lp.highs import (
    InfeasibleError,
    Optimum,
    QuadraticError,
    UnboundedError,
    minimise,
)
from methods.lp.program import LinearProgram

_OPTIONS = {"small_matrix_value": 1e-12, "mip_abs_gap": 0.0, "qp_regularization_value": 1e-11}
_TOLERANCE = 2e-6  # relative; HiGHS allows a MIP 1e-6
_INFINITE = 1e20  # HiGHS drops a bound of this size
_LARGEST_RATIO = 1e7  # of a big M to the rest of its row, at the least tolerance on integers
_BIG_M = (
    "has a big M, {:g}, that is too large beside the model's other numbers: a fraction that HiGHS "
    "takes for a whole number would switch it. Use the smallest M that is valid."
)
_RESCALE = "Choose units that bring the model's numbers closer together."


class PrecisionError(ArithmeticError):
    """The solver cannot solve the program exactly. The message goes on from the culprit's name."""

    def __init__(self, reason: str, row: int | None = None, column: int | None = None) -> None:
        super().__init__(reason)
        self.row, self.column = row, column


def minimise_verified(
    program: LinearProgram, choice: SolverChoice, *, presolve: bool = False
) -> Optimum:
    """Return an optimum that meets every constraint with its integers rounded.

    Raises `InfeasibleError`, `UnboundedError`, `OutOfTimeError`, `QuadraticError` or
    `PrecisionError`.
    """
    if any((lower > upper).any() for lower, upper in (program.variable_bounds, program.row_bounds)):
        raise InfeasibleError("the model is infeasible")
    doubts = []
    options = {"presolve": "on"} if presolve else {}
    if program.hessian is not None:
        return _attempt(program, program, Scaling.plain(program), choice, options)
    if is_well_scaled(program):
        try:
            return _attempt(program, program, Scaling.plain(program), choice, options)
        except PrecisionError as doubt:
            doubts.append(doubt)
    fixed = program.variable_bounds[0] == program.variable_bounds[1]
    rest = with_whole_sides(_without_fixed(program))
    # Most limits may be loose ones, far above the solution, so the least is tried as the unit too.
    attempts = [(0.5, False), (0, False), *[(0.5, True)] * bool(rest.integer.any())]
    for quantile, strict in attempts:
        scaling = Scaling.balanced(rest, quantile)
        try:
            best = _attempt(program, rest, scaling, choice, options, strict=strict)
        except PrecisionError as doubt:
            doubts.append(doubt)
            continue
        except InfeasibleError:
            if not strict:
                raise
            break
        slopes = (program.costs - best.duals @ program.matrix) * (not rest.integer.any())
        values = np.where(fixed, program.variable_bounds[0], best.values)
        return Optimum(
            values, np.where(fixed, slopes, best.reduced_costs), best.duals, best.absolute_gap
        )
    raise doubts[0]


def _without_fixed(program: LinearProgram) -> LinearProgram:
    """Move the fixed columns to the right-hand sides, where no big M on them does harm."""
    lower, upper = program.variable_bounds
    fixed = lower == upper
    values = np.where(fixed, lower, 0)
    shift, size = program.matrix @ values, program.with_entries(program.sizes) @ np.abs(values)
    entries = program.matrix.data * ~fixed[program.matrix.indices]
    empty = program.largest_by_row(np.abs(entries)) == 0
    noise = np.where(empty, _TOLERANCE, 1e-14) * size
    least, most = (
        np.where(abs(side - shift) <= noise, 0, side - shift) for side in program.row_bounds
    )
    if (empty & ((least > 0) | (most < 0))).any():
        raise InfeasibleError("the model is infeasible")
    return LinearProgram(
        program.costs * ~fixed,
        (lower - values, upper - values),
        program.with_entries(entries),
        (np.where(empty, -np.inf, least), np.where(empty, np.inf, most)),
        program.integer & ~fixed,
        program.offset + float(program.costs @ values),
    )


def _attempt(
    written: LinearProgram,
    program: LinearProgram,
    scaling: Scaling,
    choice: SolverChoice,
    options: dict[str, Any],
    *,
    strict: bool = False,
) -> Optimum:
    """Solve `program`, which has the rows and columns of `written`, in one choice of units.

    Branch and bound may use up its tolerance on a row whose continuous terms are all near 0. A
    `strict` attempt has the least tolerance, and then solves for the continuous columns again.
    """
    scaled = scaling.apply(program)
    if scaled.integer.any():
        scaled, tolerance = _tamed(written, scaled)
        options = options | {"mip_feasibility_tolerance": 1e-9 if strict else tolerance}
    try:
        best = _minimise_with(choice, scaled, options)
    except UnboundedError:
        _refuse_huge_limits(scaled)
        raise
    except ArithmeticError as error:
        if type(error) is not ArithmeticError:
            raise
        _refuse_huge_limits(scaled)
        row = int(scaled.entry_rows[scaled.sizes.argmax()]) if len(scaled.sizes) else None
        raise PrecisionError(f"has numbers too far apart ({error}). {_RESCALE}", row) from None
    values = np.where(scaled.integer, best.values.round(), best.values).clip(
        *scaled.variable_bounds
    )
    if strict:
        again = with_integers_fixed(scaled, values, choice)
        if scaled.costs @ (again - values) <= _cost_allowance(scaled, values):
            values = again
    noise = 1e-13 * min(np.abs(values).max(initial=0), 1)
    values[np.abs(values) < noise] = 0
    _verify(written, scaled, best.values, values)
    return Optimum(
        values * scaling.units,
        best.reduced_costs / scaling.units / scaling.objective,
        best.duals * scaling.rows / scaling.objective,
        best.absolute_gap / scaling.objective if best.absolute_gap > 1e-9 else 0.0,
    )


def with_integers_fixed(program: LinearProgram, values: Vector, choice: SolverChoice) -> Vector:
    """Return the best point with the integers of `values`, or `values` if that solve fails.

    Branch and bound may leave a capacity short by its tolerance, at which a row that is evaluated
    by itself needs one more whole unit.
    """
    integer = program.integer
    if integer.any() and not integer.all() and program.hessian is None:
        rest = program.with_fixed(integer, values[integer])
        with suppress(ArithmeticError):
            again = minimise_verified(rest, choice.for_row_lps(), presolve=True)
            return values if again.absolute_gap else again.values
    return values


def _cost_allowance(scaled: LinearProgram, values: Vector) -> float:
    """Return by how much the objective at `values` may change and still count as the same."""
    return 10 * _TOLERANCE * float(np.abs(scaled.costs * values).sum() + 1e-2)


def _verify(written: LinearProgram, scaled: LinearProgram, found: Vector, values: Vector) -> None:
    """Check `values`, which are those `found` once rounded and put within their bounds."""
    activity = scaled.matrix @ values
    excess = np.maximum(scaled.row_bounds[0] - activity, activity - scaled.row_bounds[1])
    unit = min(np.abs(values[~scaled.integer]).max(initial=0), 1)
    exact = excess.max(initial=0) <= 1e-12 * unit  # as most are, which saves working out the rest
    if not exact and (broken := excess > _allowances(scaled, values, unit)).any():
        row = int(broken.argmax())
        rounding = scaled.matrix[[row]] @ ((values - found) * scaled.integer)
        if abs(rounding[0]) > excess[row] / 2:
            raise _big_m(written, row)
        _refuse_huge_limits(scaled)
        raise PrecisionError(f"is broken by the solver's solution. {_RESCALE}", row)
    changes = np.abs(scaled.costs * (values - found))
    if changes.sum() > _cost_allowance(scaled, values):
        reason = f"is not kept to its domain exactly enough for its cost. {_RESCALE}"
        raise PrecisionError(reason, column=int(changes.argmax()))


def _allowances(scaled: LinearProgram, values: Vector, unit: float) -> Vector:
    """Return how far each row may be broken: a share of its terms, each at least a `unit`."""
    continuous = ~scaled.integer & (scaled.variable_bounds[0] < scaled.variable_bounds[1])
    # An integer's term is exact, so a big M earns its row next to no allowance.
    weights = np.where(scaled.integer, 1e-6 * np.abs(values), np.abs(values) + unit * continuous)
    allowed = _TOLERANCE * (scaled.with_entries(scaled.sizes) @ weights)
    allowed[scaled.largest_by_row(scaled.sizes * continuous[scaled.matrix.indices]) == 0] += 1e-6
    return allowed


def _refuse_huge_limits(scaled: LinearProgram) -> None:
    reason = f"has a limit so large that HiGHS takes it as infinite. {_RESCALE}"
    for kind, sides in ("row", scaled.row_bounds), ("column", scaled.variable_bounds):
        huge = (np.isfinite(sides) & (np.abs(sides) >= _INFINITE)).any(axis=0)
        if huge.any():
            raise PrecisionError(reason, **{kind: int(huge.argmax())}) from None


def _tamed(written: LinearProgram, scaled: LinearProgram) -> tuple[LinearProgram, float]:
    """Return the program with its big Ms lowered, and the tolerance on integers that they need.

    One that stays too large is refused. Checking the solution would not be enough, since branch
    and bound also discards nodes on the strength of such fractions.
    """
    typical = typical_limit(scaled)
    ratios = m_ratios(scaled, typical)
    if ratios.max(initial=0) > SAFE_RATIO:
        scaled = tightened(scaled, ratios)
        ratios = m_ratios(scaled, typical)
    if ratios.max(initial=0) > _LARGEST_RATIO:
        raise _big_m(written, int(ratios.argmax()))
    return scaled, 1e-6 if ratios.max(initial=0) <= SAFE_RATIO else 1e-9


def _big_m(written: LinearProgram, row: int) -> PrecisionError:
    sizes = written.largest_by_row(written.sizes * written.integer[written.matrix.indices])
    return PrecisionError(_BIG_M.format(sizes[row]), row)


@lru_cache(maxsize=64)
def check_solver(choice: SolverChoice) -> None:
    """Raise `InputError` unless the solver can be run, and takes its options."""
    if not choice.is_highs:
        from evaluation.programs import other_solvers  # which loads Pyomo

        other_solvers.check_solver(choice)
        return
    highs = highspy.Highs()
    highs.silent()
    for name, value in choice.solver_options.items():
        plain = isinstance(value, bool | int | float | str)
        if not plain or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS rejects {name} = {value!r} in `solver_options`.")


def _minimise_with(choice: SolverChoice, program: LinearProgram, hints: dict[str, Any]) -> Optimum:
    """Return the best point that the solver finds. `hints` are options for HiGHS alone."""
    if program.hessian is not None:
        _check_quadratic(choice, program)
    if not choice.is_highs:
        from evaluation.programs import other_solvers

        return other_solvers.minimise_in_time(choice, program)
    limits = {"mip_rel_gap": choice.mip_gap, "time_limit": choice.solve_time_limit}
    given = {name: value for name, value in limits.items() if value is not None}
    options = _OPTIONS | hints | choice.solver_options | given
    return minimise(program, options=options, may_stop_early=choice.may_stop_early)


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
