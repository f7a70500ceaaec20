"""A two-stage program as matrices, and its solution under a risk measure."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from evaluation.programs.choice import SolverChoice
from evaluation.programs.scaling import LinearProgram
from evaluation.programs.verifying import PrecisionError, minimise_verified
from methods import InputError
from methods.arrays import Bounds, Indices, Matrix, Vector
from methods.lp.highs import Optimum, QuadraticError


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
    def side_by_side(cls, programs: Sequence["StochasticProgram"]) -> "Squares | None":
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
class RiskVariable:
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
class StochasticProgram:
    """A two-stage model as SciPy CSR arrays, with the first-stage variables as first columns."""

    first_stage: tuple[str, ...]
    variable_bounds: Bounds
    integer: NDArray[np.bool_]
    matrix: Any
    row_bounds: Bounds
    outcomes: Any
    """(scenarios, columns): with `constants`, each scenario's whole profit or cost."""
    constants: Vector
    names: Callable[[], Names]
    """Called only for a message, since names cost more than the numbers do."""
    sign: int
    """1 if the outcomes are maximised, and −1 if they are minimised."""
    squares: Squares | None = None
    risk_variables: tuple[RiskVariable, ...] = ()
    probability: float | None = None
    """The probability that a model of one scenario states for itself, if any."""

    def numbers(self) -> dict[str, list[Any]]:
        """Give the exact contents of each field that holds numbers, for comparing programs."""
        names = (
            "first_stage",
            "variable_bounds",
            "integer",
            "matrix",
            "row_bounds",
            "outcomes",
            "constants",
        )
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
        matrix, rows, columns, integer = (
            self.matrix,
            self.row_bounds,
            self.variable_bounds,
            self.integer,
        )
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
        return values[: len(self.first_stage)] + 0.0, value, best.absolute_gap


def _with_whole_integers(program: LinearProgram, best: Optimum, choice: SolverChoice) -> Vector:
    """Solve again for the continuous variables, with the integers fixed where they are.

    Branch and bound may leave a capacity short by its tolerance, at which a row that is judged by
    itself needs one more whole unit.
    """
    integer = program.integer
    if integer.any() and not integer.all() and program.hessian is None:
        lower, upper = (np.where(integer, best.values, side) for side in program.variable_bounds)
        rest = replace(program, variable_bounds=(lower, upper), integer=np.zeros_like(integer))
        with suppress(ArithmeticError):
            again = minimise_verified(rest, choice.for_row_lps(), presolve=True)
            return best.values if again.absolute_gap else again.values
    return best.values


def joined(programs: Sequence[StochasticProgram]) -> StochasticProgram:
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
    np.maximum.at(lower, places, np.concatenate([each.variable_bounds[0] for each in programs]))
    np.minimum.at(upper, places, np.concatenate([each.variable_bounds[1] for each in programs]))
    integer[places[np.concatenate([each.integer for each in programs])]] = True
    rows, squares = (
        np.hstack([each.row_bounds for each in programs]),
        Squares.side_by_side(programs),
    )
    return StochasticProgram(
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


def over_tree(
    programs: Sequence[StochasticProgram], parents: Indices, state: Vector, rewards: Matrix
) -> StochasticProgram:
    """Give one program for a tree that begins in `state`. Its first stage is all of the root.

    Each of `programs` has the incoming and then the outgoing states as its first columns. There is
    an outcome for each node, and a last one that weighs the outgoing states by `rewards`, which is
    (nodes, states).
    """
    starts = np.cumsum([0, *(len(each.integer) for each in programs)])
    incoming = starts[:-1, None] + np.arange(len(state))
    outgoing, width = incoming + len(state), starts[-1]
    lower, upper = (
        np.concatenate([each.variable_bounds[side] for each in programs]) for side in (0, 1)
    )
    lower[incoming[0]] = upper[incoming[0]] = state
    same = sparse.eye_array(width, format="csr")
    links = same[incoming[1:].ravel()] - same[outgoing[parents[1:]].ravel()]
    equal = np.zeros(links.shape[0])
    least, most = (
        np.concatenate([*(p.row_bounds[side] for p in programs), equal]) for side in (0, 1)
    )
    reward = sparse.csr_array(rewards.reshape(1, -1)) @ same[outgoing.ravel()]

    def names() -> Names:
        each = [program.names() for program in programs]
        handed = [f"that hands on {name}" for name in programs[0].first_stage[: len(state)]]
        return Names(
            [*(name for one in each for name in one.rows), *handed * (len(programs) - 1)],
            [name for one in each for name in one.columns],
            [name for one in each for name in one.outcomes],
        )

    return StochasticProgram(
        tuple(map(str, range(starts[1]))),
        (lower, upper),
        np.concatenate([each.integer for each in programs]),
        sparse.vstack([side_by_side([each.matrix for each in programs]), links], format="csr"),
        (least, most),
        sparse.vstack([side_by_side([each.outcomes for each in programs]), reward], format="csr"),
        np.concatenate([*(each.constants for each in programs), [0]]),
        names,
        programs[0].sign,
        Squares.side_by_side(programs),
    )
