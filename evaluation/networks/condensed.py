"""Solve a linked program in a time that hardly grows with the number of runs.

Each shift follows from the first one and the scenarios' gains, so the others are substituted out.
Few of them are the least or the greatest of their group, and only those found to be get a row.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import linalg, sparse

from evaluation.networks.linking import Linking
from evaluation.networks.program import NetworkProgram
from methods.arrays import Indices, Vector
from methods.lp.fixed_columns import BoundRows
from methods.lp.highs import DEVEX, Optimum, UnboundedError, add_rows, optimum_of, solve_from
from methods.lp.program import LinearProgram

_TOLERANCE = 1e-8  # of a storage's largest level or shift
_Status = highspy.HighsBasisStatus
_NEGLIGIBLE = 1e-9  # HiGHS drops such coefficients


@dataclass(frozen=True, eq=False)
class Basis:
    """Where a solve ended, for that of a like program to start from."""

    columns: list[Any]
    rows: list[Any]
    """The status of each row that is always there."""
    binding: Any
    """Which of the rows that bound shifts were nonbasic."""


@dataclass(frozen=True, eq=False)
class LinkedOptimum:
    cost: float
    values: Vector
    duals: Vector
    """Those of the program's own rows."""
    basis: Basis


class Condensed:
    """A linked program without its later shifts, and with only some of the rows that bound them."""

    def __init__(self, program: NetworkProgram, linking: Linking) -> None:
        self._program, self._linking = program, linking
        linked = linking.applied_to(program)
        self._costs, self._matrix, self._rows = linked.costs, linked.matrix, linked.row_bounds
        height, shifts = len(program.row_blocks), linking.shifts
        joins, self._bounding = height + linking.joins, height + linking.bounding
        used = np.delete(np.arange(len(self._costs)), shifts[:, 1:])
        self._whole = _substitution(self._matrix, joins, shifts)[:, used]
        self._pinned = shifts[:, linking.own].ravel()
        left_out = joins[:, 1:].ravel(), self._bounding.ravel(), linking.repeated
        kept = np.delete(np.arange(len(self._rows[0])), np.concatenate(left_out))

        # PyPSA writes bounds as rows. Those whose duals are wanted stay rows.
        priced = [*np.flatnonzero(program.sums), *program.storage.balances.flat]
        single = BoundRows(
            self._matrix[kept] @ self._whole, (kept < height) & ~np.isin(kept, priced)
        )
        (lower, upper), (least, most) = linked.variable_bounds, linked.row_bounds
        self._columns = single.tighten((lower[used], upper[used]), (least[kept], most[kept]))
        self._kept = np.delete(kept, single.rows)

    def minimise(self, start: Basis | None = None) -> LinkedOptimum:
        """Solve, and add the rows of the shifts that break their bounds until none does."""
        linking, bounding = self._linking, self._bounding
        always = len(self._kept) + len(self._pinned)
        if start and (len(start.columns), len(start.rows)) != (len(self._columns[0]), always):
            start = None
        is_in = start.binding.copy() if start else np.zeros(bounding.shape, dtype=bool)
        is_in[..., linking.telling] = True
        try:
            solver, best = self._first_solve(start, is_in)
        except UnboundedError:  # perhaps only for lack of some rows
            is_in[:] = True
            solver, best = self._first_solve(None, is_in)
        added, on_shifts = bounding[is_in], self._matrix[bounding.ravel()]
        while True:
            point = self._whole @ best.values
            excess = -(on_shifts @ point).reshape(bounding.shape) * ~is_in
            sizes = np.abs(point[np.hstack([linking.shifts, self._program.storage.levels])])
            broken = excess > _TOLERANCE * (1 + sizes.max(axis=1, keepdims=True))
            if not (broken := broken & _worst(excess, linking.groups)).any():
                break
            is_in, added = is_in | broken, np.append(added, bounding[broken])
            least, most = (side[bounding[broken]] for side in self._rows)
            add_rows(solver, self._matrix[bounding[broken]] @ self._whole, (least, most))
            solver.setOptionValue(*next(iter(DEVEX.items())))
            best = optimum_of(solver)

        duals, basis = np.zeros(len(self._rows[0])), solver.getBasis()
        duals[self._kept], statuses = best.duals[: len(self._kept)], basis.row_status
        binding = np.isin(bounding, added[[each != _Status.kBasic for each in statuses[always:]]])
        end = Basis(basis.col_status, statuses[:always], binding)
        own = duals[: len(self._program.row_blocks)]
        return LinkedOptimum(float(self._costs @ point), point, own, end)

    def _first_solve(self, start: Basis | None, is_in: Any) -> tuple[Any, Optimum]:
        whole, rows = self._whole, (self._kept, self._bounding[is_in])
        first, last = (self._matrix[each] @ whole for each in rows)
        matrix = sparse.vstack([first, whole[self._pinned], last], format="csr")
        lower, upper = (
            np.concatenate([side[rows[0]], np.zeros(len(self._pinned)), side[rows[1]]])
            for side in self._rows
        )
        basis = None
        if start:
            basis = highspy.HighsBasis()
            statuses = (_Status.kLower if each else _Status.kBasic for each in start.binding[is_in])
            basis.col_status, basis.row_status = start.columns, [*start.rows, *statuses]
        return solve_from(
            basis, LinearProgram(self._costs @ whole, self._columns, matrix, (lower, upper))
        )


def _substitution(matrix: Any, joins: Indices, shifts: Indices) -> Any:
    """Return the matrix that turns a point without its later shifts into the whole point."""
    width = matrix.shape[1]
    others = np.setdiff1d(np.arange(width), shifts[:, 1:])
    parts = [(np.ones(len(others)), others, others)]
    for rows, own in zip(joins[:, 1:], shifts[:, 1:], strict=True) if shifts.shape[1] > 1 else ():
        chain = matrix[rows]
        inputs, steps = np.setdiff1d(chain.indices, own), chain[:, own]
        bands = np.array([steps.diagonal(), np.append(steps.diagonal(-1), 0)])
        factors = -linalg.solve_banded((1, 0), bands, chain[:, inputs].toarray())
        run, column = np.nonzero(np.abs(factors) > _NEGLIGIBLE)
        parts.append((factors[run, column], own[run], inputs[column]))
    data, *places = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, tuple(places)), (width, width))


def _worst(excess: Vector, groups: Indices) -> Any:
    """Tell which runs, along the last axis, have the largest excess in their group."""
    largest = np.full((groups.max() + 1, *excess.shape[:-1]), -np.inf)
    np.maximum.at(largest, groups, np.moveaxis(excess, -1, 0))
    return excess == np.moveaxis(largest[groups], 0, -1)
