"""Units in which a program's numbers are near 1, since HiGHS's tolerances are absolute.

Every factor is a power of two, so scaling itself rounds nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from methods.arrays import Indices, Vector
from methods.search.highs import Bounds

_NOISE = 1e-13  # a number this much smaller than its neighbours says nothing about their units
_MOST_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `costs @ x`, with `x` and the CSR `matrix @ x` within bounds."""

    costs: Vector
    columns: Bounds
    matrix: Any
    rows: Bounds
    integer: NDArray[np.bool_]
    offset: float = 0.0
    """The objective's constant, which counts in a relative gap."""
    hessian: Any = None
    """A symmetric CSR array H, if the objective also has ½·xᵀHx."""

    @cached_property
    def entry_rows(self) -> Indices:
        """The row of each stored entry of the matrix."""
        return np.repeat(np.arange(self.matrix.shape[0]), np.diff(self.matrix.indptr))

    @cached_property
    def sizes(self) -> Vector:
        """The absolute value of each stored entry."""
        return np.abs(self.matrix.data)

    @cached_property
    def limits(self) -> Vector:
        """The sizes that continuous variables are held to: their bounds, and their rows'."""
        free = ~self.integer & (self.columns[0] < self.columns[1])
        largest = self.largest_by_row(self.sizes * free[self.matrix.indices])
        sides = [side[largest > 0] / largest[largest > 0] for side in self.rows]
        found = _sizes(*sides, *(side[free] for side in self.columns))
        if len(found):
            return found
        steps = self.largest_by_row(self.sizes * self.integer[self.matrix.indices])
        return _sizes(steps[largest > 0] / largest[largest > 0])

    def typical_limit(self, quantile: float = 0.5) -> float:
        """Give a quantile of the `limits`, or 1 if there are none."""
        if not len(self.limits):
            return 1.0
        position = int(quantile * (len(self.limits) - 1))
        return float(np.partition(self.limits, position)[position])

    def largest_by_row(self, entries: Vector) -> Vector:
        """Give each row's greatest of `entries`, one for each stored entry, or else 0."""
        starts, largest = self.matrix.indptr, np.zeros(self.matrix.shape[0])
        filled = starts[1:] > starts[:-1]
        largest[filled] = np.maximum.reduceat(entries, starts[:-1][filled])
        return largest

    def with_entries(self, entries: Vector) -> Any:
        """Give the matrix with other values in the same places."""
        matrix = self.matrix
        return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)

    @property
    def well_scaled(self) -> bool:
        """Whether the program suits HiGHS in the units that it is written in."""
        entries, costs = _sizes(self.sizes), _sizes(self.costs)
        return bool(
            entries.min(initial=1) >= 1e-6
            and entries.max(initial=1) <= 1e6
            and _sizes(self.largest_by_row(self.sizes)).min(initial=1) >= 1e-3
            and costs.max(initial=0) <= 1e9 * costs.min(initial=np.inf)
            and 1e-2 <= self.typical_limit() <= 1e7
        )


@dataclass(frozen=True, eq=False)
class Scaling:
    """Factors for the rows and the objective, and the unit of each column."""

    rows: Vector
    units: Vector
    objective: float = 1.0

    @classmethod
    def plain(cls, program: LinearProgram) -> "Scaling":
        """Scale only the objective."""
        count, width = program.matrix.shape
        factor = _objective_factor(program.costs)
        if program.hessian is not None:  # well above the curvature that HiGHS adds to every column
            sizes = _sizes(program.hessian.data)
            factor = float(_power_of_two(1 / np.median(sizes)))
        return cls(np.ones(count), np.ones(width), factor)

    @classmethod
    def balanced(cls, program: LinearProgram, quantile: float) -> "Scaling":
        """Bring the entries near 1, and so too a `quantile` of the limits. Integers keep theirs."""
        integer, sizes = program.integer, program.sizes
        rows, units = (np.exp2(each.round()) for each in _balance(program))
        whole = program.largest_by_row(sizes * ~integer[program.matrix.indices]) == 0
        even = cls(rows, units).apply(program)
        limit = even.typical_limit(quantile)
        # An integer's step must stay above the tolerances, since many steps can add up to much.
        steps = _sizes(even.sizes[integer[program.matrix.indices] & ~whole[program.entry_rows]])
        unit = _power_of_two(np.clip(1e4 * steps.min(initial=np.inf), 1e-6 * limit, limit))
        rows, units = rows / unit, np.where(integer, 1, units * unit)
        smallest = program.largest_by_row(1 / np.where(sizes > 0, sizes, np.inf))
        with np.errstate(divide="ignore"):
            factors = np.minimum(smallest, 1e6 / program.largest_by_row(sizes))
        rows[whole] = _power_of_two(np.where(factors > 0, factors, 1))[whole]
        return cls(rows, units, _objective_factor(program.costs * units))

    def apply(self, program: LinearProgram) -> LinearProgram:
        """Give the program in these units."""
        if (self.rows == 1).all() and (self.units == 1).all() and self.objective == 1:
            return program
        factors = self.rows[program.entry_rows] * self.units[program.matrix.indices]
        hessian = program.hessian
        if hessian is not None:
            units = sparse.diags_array(self.units)
            hessian = (self.objective * units @ hessian @ units).tocsr()
        return replace(
            program,
            offset=program.offset * self.objective,
            hessian=hessian,
            costs=program.costs * self.units * self.objective,
            columns=(program.columns[0] / self.units, program.columns[1] / self.units),
            matrix=program.with_entries(program.matrix.data * factors),
            rows=(program.rows[0] * self.rows, program.rows[1] * self.rows),
        )


def _balance(program: LinearProgram) -> tuple[Vector, Vector]:
    """Give the logarithms of the row and column factors that bring entries and costs nearest 1.

    This is least squares on the continuous columns (Curtis and Reid 1972), by alternating means.
    """
    count, width = program.matrix.shape
    rows = np.append(program.entry_rows, np.full(width, count))  # the costs are one more row
    columns = np.append(program.matrix.indices, np.arange(width))
    sizes = np.append(program.sizes, np.abs(program.costs)) * ~program.integer[columns]
    neighbours = np.minimum(
        _largest(rows, sizes, count + 1)[rows], _largest(columns, sizes, width)[columns]
    )
    telling = (sizes > _NOISE * neighbours) | ((rows == count) & (sizes > 0))
    rows, columns, logs = rows[telling], columns[telling], np.log2(sizes[telling])
    in_row = np.bincount(rows, minlength=count + 1).clip(min=1)
    in_column = np.bincount(columns, minlength=width).clip(min=1)
    by_column = np.zeros(width)
    for _ in range(_MOST_SWEEPS):
        by_row = -np.bincount(rows, logs + by_column[columns], count + 1) / in_row
        previous, by_column = by_column, -np.bincount(columns, logs + by_row[rows], width)
        by_column = by_column / in_column
        if np.abs(by_column - previous).max(initial=0) < 0.05:
            break
    return by_row[:count], by_column


def _objective_factor(costs: Vector) -> float:
    """Give a factor that lifts the least cost well above the dual tolerance."""
    sizes = _sizes(costs)
    if not len(sizes):
        return 1.0
    most = sizes.max()
    least = max(sizes.min(), _NOISE * most)
    if least >= 1e-2 and most <= 1e6:
        return 1.0
    return float(_power_of_two(10 / np.sqrt(least) / np.sqrt(most)))


def _sizes(*arrays: Vector) -> Vector:
    """Give the absolute values that are neither zero nor infinite."""
    sizes = np.abs(np.concatenate(arrays))
    return sizes[(sizes > 0) & (sizes < np.inf)]


def _largest(groups: Indices, values: Vector, count: int) -> Vector:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _power_of_two(values: Any) -> Any:
    return np.exp2(np.log2(values).round())
