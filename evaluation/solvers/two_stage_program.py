"""A two-stage program as matrices, and its solution under a risk measure."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from evaluation.solvers.choice import SolverChoice
from evaluation.solvers.linear_program import Optimum, QuadraticError
from evaluation.solvers.scaling import LinearProgram
from evaluation.solvers.verified import PrecisionError, minimise_verified
from methods import InputError
from methods.arrays import Indices, Vector
from methods.search.highs import Bounds


@dataclass(frozen=True)
class Names:
    """What the model calls a program's rows, columns and outcomes."""

    rows: Sequence[str]
    columns: Sequence[str]
    outcomes: Sequence[str]

    def refusal(self, error: PrecisionError | QuadraticError) -> InputError:
        """Name the culprit of `error`. CVaR's rows, one an outcome, follow the model's own."""
        if isinstance(error, QuadraticError):
            return InputError(
                f"{self.outcomes[0]} is not linear but quadratic, and {error}. Choose a `solver` "
                "that takes the model, or make it linear."
            )
        culprit = "the model"
        if error.column is not None and error.column < len(self.columns):
            culprit = f"the variable {self.columns[error.column]}"
        elif error.row is not None and error.row < len(self.rows):
            culprit = f"the constraint {self.rows[error.row]}"
        elif error.row is not None:
            culprit = f"the outcome {self.outcomes[error.row - len(self.rows)]}"
        return InputError(f"{culprit} {error}")


@dataclass(frozen=True, eq=False)
class Squares:
    """Quadratic terms: each adds factor · x[left] · x[right] to one of the outcomes."""

    outcomes: Indices
    left: Indices
    right: Indices
    factors: Vector

    @classmethod
    def side_by_side(cls, programs: Sequence["Program"]) -> "Squares | None":
        """Give the terms of programs of one scenario each, whose columns follow one another."""
        starts = np.cumsum([0, *(len(each.integer) for each in programs)])
        parts = [
            (own.outcomes + n, own.left + starts[n], own.right + starts[n], own.factors)
            for n, each in enumerate(programs)
            if (own := each.squares)
        ]
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def at(self, values: Vector, count: int) -> Vector:
        """Give what the terms add to each of `count` outcomes."""
        terms = self.factors * values[self.left] * values[self.right]
        return np.bincount(self.outcomes, terms, count).astype(float)

    def hessian(self, weights: Vector, width: int) -> Any:
        """Give the second derivatives of the outcomes' weighted sum."""
        terms = self.factors * weights[self.outcomes], (self.left, self.right)
        half = sparse.csr_array(terms, (width, width))
        return half + half.T


@dataclass(frozen=True)
class Gauge:
    """The column of a row's program that measures a declared limit: an excess, or a loss."""

    column: int
    rows: tuple[int, ...] = ()
    """The rows that an excess relaxes. For a loss, a free row that holds the outcome's terms."""
    switches: tuple[int, ...] = ()
    """The user's binaries that mark a violation."""
    detached: bool = False
    """Whether it follows from the decision alone, and leaves the recourse as it is."""
    terms: tuple[bytes | None, ...] = ()
    """A key for the terms of each of `rows`, if they are all of the first stage."""
    size: float = 0.0
    """The largest side of the `rows`."""
    is_excess: bool = False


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
    squares: Squares | None = None
    gauges: tuple[Gauge, ...] = ()
    probability: float | None = None
    """The probability that a model of one scenario states for itself, if any."""

    def numbers(self) -> dict[str, list[Any]]:
        """Give the exact contents of each field that holds numbers, for comparing programs."""
        names = "first_stage", "columns", "integer", "matrix", "rows", "outcomes", "constants"
        squares = tuple(vars(self.squares).values()) if self.squares else ()
        fields = {name: getattr(self, name) for name in names} | {"squares": squares}
        return {name: _contents(part) for name, part in fields.items()}

    @property
    def has_linear_recourse(self) -> bool:
        """Whether an LP is left once the first stage is fixed."""
        first, squares = len(self.first_stage), self.squares
        if squares and (np.minimum(squares.left, squares.right) >= first).any():
            return False
        return not self.integer[first:].any()

    def solve(
        self,
        probabilities: Vector,
        choice: SolverChoice,
        risk_weight: float = 0,
        alpha: float = 1,
    ) -> tuple[Vector, float, float]:
        """Optimise (1 − W)·mean + W·CVaR. Gives the decision, its value, and the solve's slack."""
        if self.squares and risk_weight:
            raise InputError(
                f"{self.names().outcomes[0]} is not linear but quadratic, so its CVaR would need "
                "quadratic constraints. Set `risk_weight` to 0, or make it linear."
            )
        count, sign = len(probabilities), self.sign
        gains, offsets = sign * self.outcomes, sign * self.constants
        rewards = (1 - risk_weight) * (probabilities @ gains)
        # A large constant in every outcome would set the scale of CVaR's rows, and hide the rest.
        common = float(offsets.min())
        matrix, rows, columns, integer = self.matrix, self.rows, self.columns, self.integer
        if risk_weight:  # more columns: the value at risk, and each scenario's shortfall below it
            tail = sparse.hstack([-np.ones((count, 1)), sparse.eye_array(count)])
            matrix = sparse.block_array([[matrix, None], [gains, tail]], format="csr")
            rows = np.append(rows[0], common - offsets), np.append(rows[1], [np.inf] * count)
            lower = np.concatenate([columns[0], [-np.inf], np.zeros(count)])
            columns = lower, np.append(columns[1], np.full(count + 1, np.inf))
            integer = np.append(integer, np.zeros(count + 1, dtype=bool))
            rewards = np.concatenate([rewards, [risk_weight], -risk_weight * probabilities / alpha])
        constant = (1 - risk_weight) * float((probabilities * offsets).sum()) + risk_weight * common
        hessian = (
            self.squares.hessian(-sign * probabilities, len(integer)) if self.squares else None
        )
        hessian = hessian if hessian is not None and hessian.nnz else None
        whole = LinearProgram(-rewards, columns, matrix, rows, integer, -constant, hessian)
        try:
            best = minimise_verified(whole, choice, presolve=True)
        except (PrecisionError, QuadraticError) as error:
            raise self.names().refusal(error) from None
        values = _with_whole_integers(whole, best, choice)
        value = sign * float((rewards * values).sum() + constant)
        if self.squares:
            value += float(probabilities @ self.squares.at(values, count))
        return values[: len(self.first_stage)] + 0.0, value, best.slack


def _with_whole_integers(program: LinearProgram, best: Optimum, choice: SolverChoice) -> Vector:
    """Solve again for the continuous variables, with the integers fixed where they are.

    Branch and bound may leave a capacity short by its tolerance, at which a row that is judged by
    itself needs one more whole unit.
    """
    integer = program.integer
    if integer.any() and not integer.all() and program.hessian is None:
        lower, upper = (np.where(integer, best.values, side) for side in program.columns)
        rest = replace(program, columns=(lower, upper), integer=np.zeros_like(integer))
        with suppress(ArithmeticError):
            again = minimise_verified(rest, choice.for_row_lps(), presolve=True)
            return best.values if again.slack else again.values
    return best.values


def joined(programs: Sequence[Program]) -> Program:
    """Give the extensive form of programs of one scenario each, which share their first stage."""
    first = len(programs[0].first_stage)
    own = np.concatenate([np.arange(len(each.integer)) >= first for each in programs])
    places = np.concatenate([np.arange(len(each.integer)) for each in programs])
    places[own] = first + np.arange(own.sum())
    width = first + int(own.sum())

    def merged(matrices: list[Any]) -> Any:
        apart = side_by_side(matrices)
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
    rows, squares = np.hstack([each.rows for each in programs]), Squares.side_by_side(programs)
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
        squares and replace(squares, left=places[squares.left], right=places[squares.right]),
    )


def side_by_side(matrices: list[Any]) -> Any:
    """Give the block diagonal, several times faster than SciPy does for many small blocks."""
    lefts = np.cumsum([0, *(each.shape[1] for each in matrices)])
    counts = np.concatenate([[0], *(np.diff(each.indptr) for each in matrices)])
    columns = np.concatenate(
        [each.indices + left for each, left in zip(matrices, lefts, strict=False)]
    )
    values = np.concatenate([each.data for each in matrices])
    return sparse.csr_array((values, columns, counts.cumsum()), (len(counts) - 1, lefts[-1]))


def _contents(part: Any) -> list[Any]:
    if hasattr(part, "indptr"):
        return [part.shape, *_contents((part.data, part.indices, part.indptr))]
    parts = part if isinstance(part, tuple) else (part,)
    return [each if isinstance(each, str) else each.tobytes() for each in parts]
