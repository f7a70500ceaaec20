"""Split a `LinearProgram` into a master's part and blocks that can be solved apart."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from methods.arrays import Bounds, Indices, Vector
from methods.lp.fixed_columns import BoundRows, FixedColumns
from methods.lp.highs import InfeasibleError
from methods.lp.program import NO_BLOCK, LinearProgram, widened

_NOISE = 1e-7  # HiGHS's own tolerance on a row


@dataclass(frozen=True, eq=False)
class BlockSolution:
    """A block's optimum at one point of the master."""

    cost: float
    """The block's cost, with `penalty`."""
    penalty: float
    """What its slacks cost. The `values` are feasible only if this is 0."""
    slopes: Vector
    values: Vector
    duals: Vector
    """Those of the block's priced rows."""


@dataclass(eq=False)
class Block:
    """One block's LP. Its first columns are those of the master that it uses.

    Rows that the master's values can make infeasible have penalised slacks. That is a relaxation,
    so the cuts are valid whatever the penalty. More rows get slacks when they prove to need them.
    """

    program: LinearProgram
    uses: Indices
    """The positions of its first columns in the master."""
    softness: list[Vector]
    """Each row's penalty, or 0 for no slack: to begin with, and after each infeasibility."""
    priced: NDArray[np.bool_]
    _elastic: tuple[FixedColumns, Vector] | None = None
    _basis: Any = None

    def solve(self, point: Vector, factor: float) -> BlockSolution:
        """Return the optimum at the master's `point`, with the penalties times `factor`."""
        costs, count = self.program.costs, len(self.uses)
        lp, penalties = self._elastic = self._elastic or self._with_slacks()
        try:
            values, duals, self._basis = lp.solve(
                np.append(costs, factor * penalties), point[self.uses], self._basis
            )
        except InfeasibleError:
            if len(self.softness) == 1:
                raise
            self.softness, self._elastic, self._basis = self.softness[1:], None, None
            return self.solve(point, factor)
        own, slacks = values[count : len(costs)], values[len(costs) :]
        penalty = factor * float((penalties * slacks)[slacks > _NOISE].sum())
        cost = float((costs[count:] * own).sum()) + penalty
        return BlockSolution(cost, penalty, -(duals @ lp.on_fixed), own, duals[self.priced])

    def _with_slacks(self) -> tuple[FixedColumns, Vector]:
        elastic = with_slacks(self.program, self.softness[0])
        penalties = elastic.costs[len(self.program.costs) :]
        return FixedColumns(elastic, np.arange(len(self.uses))), penalties


@dataclass(frozen=True, eq=False)
class Step:
    """A request to solve every `batches`-th block, from number `batch`, at a point."""

    point: Vector
    factor: float
    batch: int
    batches: int


@dataclass(eq=False)
class Split:
    """A program as a master and blocks.

    The master has the columns without a block, each column that a row of another block uses, such
    as a storage level, and a budget for each block's part of a row that sums over blocks.
    """

    program: LinearProgram
    """The program with its budgets, after its own rows and columns."""
    columns: list[Indices]
    rows: list[Indices]
    """The columns and the rows of each block, and last those of the master."""
    links: NDArray[np.bool_]
    """Which columns are in the master only because they join blocks."""
    priced: NDArray[np.bool_]
    _blocks: dict[int, Block] = field(default_factory=dict)

    @classmethod
    def of(cls, program: LinearProgram, most_blocks: int, priced: Indices) -> "Split":
        """Split a program, with consecutive blocks merged until there are at most `most_blocks`."""
        program = program.but(matrix=program.matrix.copy())
        program.matrix.eliminate_zeros()
        count = int(program.column_blocks.max(initial=0)) + 1
        owners, homes = (
            np.where(each == NO_BLOCK, NO_BLOCK, each * min(most_blocks, count) // count)
            for each in (program.column_blocks, program.row_blocks)
        )
        rows, columns = program.entry_rows, program.matrix.indices
        owners[columns[(homes[rows] != NO_BLOCK) & (homes[rows] != owners[columns])]] = NO_BLOCK
        links = (owners == NO_BLOCK) & (program.column_blocks != NO_BLOCK)
        program = _with_budgets(program.but(column_blocks=owners))
        numbers = [*np.unique(owners[owners != NO_BLOCK]), NO_BLOCK]
        is_priced = np.zeros(program.matrix.shape[0], dtype=bool)
        is_priced[priced] = True
        return cls(
            program,
            _positions(program.column_blocks, numbers),
            _positions(program.row_blocks, numbers),
            np.append(links, np.ones(len(program.costs) - len(links), dtype=bool)),
            is_priced,
        )

    def __len__(self) -> int:
        return len(self.columns) - 1

    @property
    def stage(self) -> LinearProgram:
        """The master's own rows and columns."""
        return _part(self.program, self.rows[-1], self.columns[-1])

    def floors(self) -> Vector:
        """Return the least cost of each block that the bounds of its columns allow."""
        least = _least_terms(self.program.costs, _implied_bounds(self.program))
        return np.array([least[own].sum() for own in self.columns[:-1]])

    def uses(self, number: int) -> Indices:
        """Return the positions in the master of the columns that a block uses."""
        used = self.program.matrix[self.rows[number]].indices
        return np.flatnonzero(np.isin(self.columns[-1], used))

    def run(self, step: Step) -> list[BlockSolution]:
        """Solve a batch of blocks, each from the basis at which it last ended."""
        numbers = range(step.batch, len(self), step.batches)
        self._blocks |= {each: self._block(each) for each in numbers if each not in self._blocks}
        return [self._blocks[each].solve(step.point, step.factor) for each in numbers]

    def _block(self, number: int) -> Block:
        rows, uses = self.rows[number], self.uses(number)
        columns = np.append(self.columns[-1][uses], self.columns[number])
        part = _part(self.program, rows, columns)
        is_own = part.matrix.indices >= len(uses)
        is_link = part.largest_by_row(self.links[columns][part.matrix.indices]) > 0
        is_bound = np.bincount(part.entry_rows, is_own, len(rows)) == 1
        dearest = np.abs(self.program.costs).max() or 1.0
        running = np.abs(part.costs[len(uses) :]).max() or dearest
        first = np.where(is_link, running, 0.0)
        softness = [
            first,
            *(np.where(is_link | hard, first, 10 * dearest) for hard in (is_bound, False)),
        ]
        return Block(part, uses, softness, self.priced[rows])


def with_slacks(program: LinearProgram, penalties: Vector) -> LinearProgram:
    """Return the program with a slack for each finite side of the rows that have a penalty."""
    short, over = (np.flatnonzero((penalties > 0) & np.isfinite(b)) for b in program.row_bounds)
    rows, signs = np.append(short, over), np.repeat([1.0, -1.0], [len(short), len(over)])
    entries = sparse.csr_array((signs, (rows, np.arange(len(rows)))), (len(penalties), len(rows)))
    return program.with_columns(penalties[rows], (0, np.inf), entries=entries)


def _with_budgets(program: LinearProgram) -> LinearProgram:
    """Put each row in the block of its columns. One with several blocks sums their budgets."""
    (height, width), rows, matrix = program.matrix.shape, program.entry_rows, program.matrix
    owners, count = program.column_blocks[matrix.indices], program.column_blocks.max(initial=0) + 1
    homes = np.full(height, NO_BLOCK)
    np.maximum.at(homes, rows, owners)
    is_sum = np.bincount(rows, (owners != NO_BLOCK) & (owners != homes[rows]), height) > 0
    moved = is_sum[rows] & (owners != NO_BLOCK)
    pairs, budgets = np.unique(rows[moved] * count + owners[moved], return_inverse=True)
    (sums, blocks), size = np.divmod(pairs, count), len(pairs)
    factors, columns = matrix.data[moved], matrix.indices[moved]
    bounds = tuple(side[columns] for side in _implied_bounds(program))
    least, most = (
        s * np.bincount(budgets, _least_terms(s * factors, bounds), size) for s in (1, -1)
    )
    parts = sparse.csr_array((factors, (budgets, columns)), (size, width))
    entries = sparse.csr_array((np.ones(size), (sums, np.arange(size))), (height, size))
    sides = [np.where(np.isfinite(side[sums]), 0.0, side[sums]) for side in program.row_bounds]
    return (
        program.but(
            matrix=program.with_entries(matrix.data * ~moved),
            row_blocks=np.where(is_sum, NO_BLOCK, homes),
        )
        .with_columns(np.zeros(size), (least, most), entries=entries)
        .with_rows(
            widened(parts, width + size) - sparse.eye_array(size, width + size, k=width),
            (sides[0], sides[1]),
            blocks,
        )
    )


def _implied_bounds(program: LinearProgram) -> Bounds:
    return BoundRows(program.matrix).tighten(program.variable_bounds, program.row_bounds)


def _least_terms(factors: Vector, bounds: Any) -> Vector:
    return factors * np.select([factors > 0, factors < 0], bounds)


def _positions(blocks: Indices, numbers: list[int]) -> list[Indices]:
    order = np.argsort(blocks, kind="stable")
    starts, stops = (np.searchsorted(blocks[order], numbers, side) for side in ("left", "right"))
    return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def _part(program: LinearProgram, rows: Indices, columns: Indices) -> LinearProgram:
    (lower, upper), (least, most) = program.variable_bounds, program.row_bounds
    return LinearProgram(
        program.costs[columns],
        (lower[columns], upper[columns]),
        program.matrix[rows][:, columns],
        (least[rows], most[rows]),
        program.integer[columns],
    )
