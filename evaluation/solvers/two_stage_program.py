"""A two-stage program as matrices: solve it with a risk measure, or judge a decision row by row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from evaluation.solvers.linear_program import InfeasibleError, UnboundedError
from evaluation.solvers.scaling import LinearProgram
from evaluation.solvers.verified import PrecisionError, minimise_verified
from methods import InputError
from methods.arrays import Matrix, Vector
from methods.search.highs import Bounds

_BATCH_COLUMNS = 1500  # about the size at which a solve costs least per row


@dataclass(frozen=True)
class Names:
    """What the model calls a program's rows, columns and outcomes."""

    rows: Sequence[str]
    columns: Sequence[str]
    outcomes: Sequence[str]

    def refusal(self, error: PrecisionError) -> InputError:
        """Name the culprit of `error`. CVaR's rows, one an outcome, follow the model's own."""
        culprit = "the model"
        if error.column is not None and error.column < len(self.columns):
            culprit = f"the variable {self.columns[error.column]}"
        elif error.row is not None and error.row < len(self.rows):
            culprit = f"the constraint {self.rows[error.row]}"
        elif error.row is not None:
            culprit = f"the outcome {self.outcomes[error.row - len(self.rows)]}"
        return InputError(f"{culprit} {error}")


@dataclass(frozen=True, eq=False)
class Program:
    """A two-stage model as SciPy CSR arrays, with the first-stage variables as first columns."""

    first_stage: tuple[str, ...]
    columns: Bounds
    integer: NDArray[np.bool_]
    matrix: Any
    rows: Bounds
    outcomes: Any
    """(scenarios, columns): with `constants`, each scenario's whole profit or cost."""
    constants: Vector
    names: Callable[[], Names]
    """Called only for a message, since names cost more than the numbers do."""
    sign: int
    """1 if the outcomes are maximised, and −1 if they are minimised."""

    @property
    def has_linear_recourse(self) -> bool:
        """Whether the outcome is that of an LP, whose duals give its subgradients."""
        return not self.integer[len(self.first_stage) :].any()

    def solve(
        self,
        probabilities: Vector,
        risk_weight: float = 0,
        alpha: float = 1,
        seconds: float = math.inf,
    ) -> tuple[Vector, float]:
        """Maximise (1 − W)·mean + W·CVaR of `sign` × outcome. Gives the decision and value."""
        count, sign = len(probabilities), self.sign
        gains, offsets = sign * self.outcomes, sign * self.constants
        rewards = (1 - risk_weight) * (probabilities @ gains)
        matrix, rows, columns, integer = self.matrix, self.rows, self.columns, self.integer
        if risk_weight:  # more columns: the value at risk, and each scenario's shortfall below it
            tail = sparse.hstack([-np.ones((count, 1)), sparse.eye_array(count)])
            matrix = sparse.block_array([[matrix, None], [gains, tail]], format="csr")
            rows = np.append(rows[0], -offsets), np.append(rows[1], np.full(count, np.inf))
            lower = np.concatenate([columns[0], [-np.inf], np.zeros(count)])
            columns = lower, np.append(columns[1], np.full(count + 1, np.inf))
            integer = np.append(integer, np.zeros(count + 1, dtype=bool))
            rewards = np.concatenate([rewards, [risk_weight], -risk_weight * probabilities / alpha])
        whole = LinearProgram(-rewards, columns, matrix, rows, integer)
        try:
            values = minimise_verified(whole, presolve=True, seconds=seconds).values
        except PrecisionError as error:
            raise self.names().refusal(error) from None
        value = (rewards * values).sum() + (1 - risk_weight) * (probabilities * offsets).sum()
        return values[: len(self.first_stage)] + 0.0, sign * value


def joined(programs: Sequence[Program]) -> Program:
    """Give the extensive form of programs of one scenario each, which share their first stage."""
    first = len(programs[0].first_stage)
    own = np.concatenate([np.arange(len(each.integer)) >= first for each in programs])
    places = np.concatenate([np.arange(len(each.integer)) for each in programs])
    places[own] = first + np.arange(own.sum())
    width = first + int(own.sum())

    def merged(matrices: list[Any]) -> Any:
        apart = _side_by_side(matrices)
        entries = apart.data, places[apart.indices], apart.indptr
        return sparse.csr_array(entries, (apart.shape[0], width))

    def names() -> Names:
        each = [program.names() for program in programs]
        return Names(
            [name for one in each for name in one.rows],
            [*programs[0].first_stage, *(name for one in each for name in one.columns[first:])],
            [name for one in each for name in one.outcomes],
        )

    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    integer = np.zeros(width, dtype=bool)
    np.maximum.at(lower, places, np.concatenate([each.columns[0] for each in programs]))
    np.minimum.at(upper, places, np.concatenate([each.columns[1] for each in programs]))
    integer[places[np.concatenate([each.integer for each in programs])]] = True
    rows = np.hstack([each.rows for each in programs])
    return Program(
        programs[0].first_stage,
        (lower, upper),
        integer,
        merged([each.matrix for each in programs]),
        (rows[0], rows[1]),
        merged([each.outcomes for each in programs]),
        np.concatenate([each.constants for each in programs]),
        names,
        programs[0].sign,
    )


class Recourse:
    """Programs of one scenario each, solved side by side with their first stage fixed."""

    def __init__(self, programs: Sequence[Program], sign: int) -> None:
        self._programs, self._sign = programs, sign
        self._first = len(programs[0].first_stage)
        # Branch and bound would search the product of the rows' trees.
        self.has_integers = any(each.integer[self._first :].any() for each in programs)

    def outcomes(self, decision: Vector, seconds: float = math.inf) -> tuple[Vector, Matrix]:
        """Give each row's best outcome, NaN if it is infeasible, and its slopes in the decision."""
        parts = [batch.outcomes(decision, seconds) for batch in self._batches]
        return np.concatenate([each for each, _ in parts]), np.vstack([each for _, each in parts])

    @cached_property
    def _batches(self) -> list["_Batch"]:
        programs = self._programs
        step = 1 if self.has_integers else max(_BATCH_COLUMNS // len(programs[0].integer), 1)
        return [_Batch(programs[k : k + step], self._sign) for k in range(0, len(programs), step)]


class _Batch:
    """Several rows' programs as one. Each has a copy of the first stage, which gives its slopes."""

    def __init__(self, programs: Sequence[Program], sign: int) -> None:
        self._programs, self._sign = programs, sign
        starts = np.cumsum([0, *(len(each.integer) for each in programs)])
        self._fixed = starts[:-1, None] + np.arange(len(programs[0].first_stage))
        self._matrix = _side_by_side([each.matrix for each in programs])
        self._outcomes = _side_by_side([each.outcomes for each in programs])
        self._costs = -sign * self._outcomes.sum(axis=0)
        self._constants = np.concatenate([each.constants for each in programs])
        self._columns = np.hstack([each.columns for each in programs])
        self._rows = np.hstack([each.rows for each in programs])
        self._integer = np.concatenate([each.integer for each in programs])
        self._integer[self._fixed] = False

    def outcomes(self, decision: Vector, seconds: float) -> tuple[Vector, Matrix]:
        lower, upper = self._columns.copy()
        # A row's data may bound the first stage; crossed bounds then make it infeasible.
        slack = 1e-9 * (min(np.abs(decision).max(initial=0), 1) + np.abs(decision))
        beyond = (decision < lower[self._fixed] - slack) | (decision > upper[self._fixed] + slack)
        lower[self._fixed] = upper[self._fixed] = decision
        rows = self._rows[0], self._rows[1]
        program = LinearProgram(self._costs, (lower, upper), self._matrix, rows, self._integer)
        try:
            best = minimise_verified(program, seconds=seconds)
        except (InfeasibleError, UnboundedError, PrecisionError) as error:
            if len(self._programs) > 1:
                first, second = (half.outcomes(decision, seconds) for half in self._halves)
                return np.concatenate([first[0], second[0]]), np.vstack([first[1], second[1]])
            if isinstance(error, InfeasibleError) or beyond.any():
                return np.array([np.nan]), np.zeros((1, len(decision)))
            if isinstance(error, PrecisionError):
                raise self._programs[0].names().refusal(error) from None
            raise
        outcomes = np.where(
            beyond.any(axis=1), np.nan, self._outcomes @ best.values + self._constants
        )
        return outcomes, -self._sign * best.reduced_costs[self._fixed]

    @cached_property
    def _halves(self) -> list["_Batch"]:
        middle = len(self._programs) // 2
        return [
            _Batch(half, self._sign) for half in (self._programs[:middle], self._programs[middle:])
        ]


def _side_by_side(matrices: list[Any]) -> Any:
    """Give the block diagonal, several times faster than SciPy does for many small blocks."""
    lefts = np.cumsum([0, *(each.shape[1] for each in matrices)])
    counts = np.concatenate([[0], *(np.diff(each.indptr) for each in matrices)])
    columns = np.concatenate(
        [each.indices + left for each, left in zip(matrices, lefts, strict=False)]
    )
    values = np.concatenate([each.data for each in matrices])
    return sparse.csr_array((values, columns, counts.cumsum()), (len(counts) - 1, lefts[-1]))
