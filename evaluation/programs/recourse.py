"""Judge a decision row by row: programs of one scenario each, with their first stage fixed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from evaluation.programs.choice import SolverChoice
from evaluation.programs.extensive_form import Squares, StochasticProgram, side_by_side
from evaluation.programs.scaling import LinearProgram
from evaluation.programs.verifying import PrecisionError, minimise_verified
from methods import Outcomes
from methods.arrays import Vector
from methods.lp.highs import (
    InfeasibleError,
    OutOfTimeError,
    QuadraticError,
    UnboundedError,
    relative_gap,
)

_BATCH_COLUMNS = 1500  # about the size at which a solve costs least per row
_FRACTION = 1e-5  # how far from a whole number an integer of the decision may be
_FAILURES = InfeasibleError, UnboundedError, OutOfTimeError, PrecisionError, QuadraticError


def outcomes_of(
    programs: Sequence[StochasticProgram], decision: Vector, choice: SolverChoice
) -> Outcomes:
    """Give each row's best outcome, NaN if it is infeasible, and its slopes in the decision.

    Nothing is kept between calls, so the result depends on the arguments alone.
    """
    # Branch and bound would search the product of the rows' trees.
    together = all(each.has_linear_recourse for each in programs)
    step = max(_BATCH_COLUMNS // max(len(programs[0].integer), 1), 1) if together else 1
    starts = range(0, len(programs), step)
    return _in_turn([_Batch(programs[k : k + step]).outcomes(decision, choice) for k in starts])


def _in_turn(parts: list[Outcomes]) -> Outcomes:
    slopes = np.vstack([each.slopes for each in parts if each.slopes is not None])
    values = np.concatenate([each.values for each in parts])
    return Outcomes(values, slopes, gap=max(each.gap for each in parts))


class _Batch:
    """Several rows' programs as one. Each has a copy of the first stage, which gives its slopes."""

    def __init__(self, programs: Sequence[StochasticProgram]) -> None:
        self._programs, self._sign = programs, programs[0].sign
        starts = np.cumsum([0, *(len(each.integer) for each in programs)])
        self._fixed = starts[:-1, None] + np.arange(len(programs[0].first_stage))
        self._outcomes = side_by_side([each.outcomes for each in programs])
        self._constants = np.concatenate([each.constants for each in programs])
        self._squares = Squares.side_by_side(programs)

    def outcomes(self, decision: Vector, choice: SolverChoice) -> Outcomes:
        programs, fixed = self._programs, self._fixed
        lower, upper = (
            np.concatenate([each.variable_bounds[k] for each in programs]) for k in (0, 1)
        )
        # A row's data may bound the first stage; crossed bounds then make it infeasible.
        slack = 1e-9 * (min(np.abs(decision).max(initial=0), 1) + np.abs(decision))
        beyond = (decision < lower[fixed] - slack) | (decision > upper[fixed] + slack)
        whole = np.concatenate([each.integer for each in programs])[fixed]
        beyond |= whole & (np.abs(decision - decision.round()) > _FRACTION)
        lower[fixed] = upper[fixed] = decision
        linear = all(each.has_linear_recourse for each in programs)
        try:
            best = minimise_verified(
                self._program(lower, upper), choice.for_row_lps() if linear else choice
            )
        except _FAILURES as error:
            if len(programs) > 1:
                return self._by_halves(decision, choice)
            if isinstance(error, InfeasibleError) or beyond.any():
                return Outcomes(np.array([np.nan]), np.zeros((1, len(decision))))
            if isinstance(error, PrecisionError | QuadraticError):
                raise programs[0].names().refusal(error) from None
            raise
        if best.absolute_gap and len(programs) > 1:  # the time limit is each row's own
            return self._by_halves(decision, choice)
        values, slopes = self._outcomes @ best.values + self._constants, best.reduced_costs[fixed]
        if self._squares:
            values += self._squares.at(best.values, len(programs))
            recourse = best.values.copy()
            recourse[fixed] = 0
            slopes = slopes + (self._hessian @ recourse)[fixed]
        gap = relative_gap(best.absolute_gap, values[0])
        return Outcomes(np.where(beyond.any(axis=1), np.nan, values), -self._sign * slopes, gap=gap)

    def _program(self, lower: Vector, upper: Vector) -> LinearProgram:
        programs, fixed, terms = self._programs, self._fixed, self._outcomes
        integer = np.concatenate([each.integer for each in programs])
        integer[fixed] = False
        least, most = (np.concatenate([each.row_bounds[k] for each in programs]) for k in (0, 1))
        program = LinearProgram(
            -self._sign * np.bincount(terms.indices, terms.data, len(lower)).astype(float),
            (lower, upper),
            side_by_side([each.matrix for each in programs]),
            (least, most),
            integer,
            -self._sign * float(self._constants.sum()),
        )
        if not self._squares:
            return program
        # Products with the decision are linear terms or constants.
        self._hessian = self._squares.hessian(np.full(len(programs), -self._sign), len(lower))
        decided, free = np.zeros(len(lower)), np.ones(len(lower))
        decided[fixed], free[fixed] = lower[fixed], 0
        rest = sparse.diags_array(free) @ self._hessian @ sparse.diags_array(free)
        pull = self._hessian @ decided
        return replace(
            program,
            costs=program.costs + pull,
            offset=program.offset - float(decided @ pull) / 2,
            hessian=rest.tocsr() if rest.count_nonzero() else None,
        )

    def _by_halves(self, decision: Vector, choice: SolverChoice) -> Outcomes:
        middle = len(self._programs) // 2
        halves = self._programs[:middle], self._programs[middle:]
        return _in_turn([_Batch(half).outcomes(decision, choice) for half in halves])
