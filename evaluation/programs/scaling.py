"""Units in which a program's numbers are near 1, and big Ms that are no larger than need be.

HiGHS's tolerances are absolute: it takes 1e-7 for the integer 0, which is enough for x ≤ 1e9·open
to let x be 100. Every factor is a power of two, so scaling itself rounds nothing.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from methods.arrays import Bounds, Indices, Vector
from methods.lp.program import LinearProgram

_NOISE = 1e-13  # a number this much smaller than its neighbours says nothing about their units
_MOST_SWEEPS = 40
SAFE_RATIO = 1e3
"""The ratio of a big M to the rest of its row up to which the row needs no care."""
_ROUNDS = 4


def typical_limit(program: LinearProgram, quantile: float = 0.5) -> float:
    """Return a quantile of the sizes that bounds and rows hold continuous variables to, or 1."""
    (lower, upper), columns = program.variable_bounds, program.matrix.indices
    free = ~program.integer & (lower < upper)
    largest = program.largest_by_row(program.sizes * free[columns])
    used = largest > 0
    sides = (side[used] / largest[used] for side in program.row_bounds)
    if not len(limits := _sizes(*sides, lower[free], upper[free])):
        steps = program.largest_by_row(program.sizes * program.integer[columns])
        limits = _sizes(steps[used] / largest[used])
    position = int(quantile * (len(limits) - 1))
    return float(np.partition(limits, position)[position]) if len(limits) else 1.0


def is_well_scaled(program: LinearProgram) -> bool:
    """Whether the program suits HiGHS in the units that it is written in."""
    entries, costs = _sizes(program.sizes), _sizes(program.costs)
    return bool(
        entries.min(initial=1) >= 1e-6
        and entries.max(initial=1) <= 1e6
        and _sizes(program.largest_by_row(program.sizes)).min(initial=1) >= 1e-3
        and costs.max(initial=0) <= 1e9 * costs.min(initial=np.inf)
        and 1e-2 <= typical_limit(program) <= 1e7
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
        limit = typical_limit(even, quantile)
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
        """Return the program in these units."""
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
            variable_bounds=(
                program.variable_bounds[0] / self.units,
                program.variable_bounds[1] / self.units,
            ),
            matrix=program.with_entries(program.matrix.data * factors),
            row_bounds=(program.row_bounds[0] * self.rows, program.row_bounds[1] * self.rows),
        )


def _balance(program: LinearProgram) -> tuple[Vector, Vector]:
    """Return the logarithms of the row and column factors that bring entries and costs nearest 1.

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
    """Return a factor that lifts the least cost well above the dual tolerance."""
    sizes = _sizes(costs)
    if not len(sizes):
        return 1.0
    most = sizes.max()
    least = max(sizes.min(), _NOISE * most)
    if least >= 1e-2 and most <= 1e6:
        return 1.0
    return float(_power_of_two(10 / np.sqrt(least) / np.sqrt(most)))


def _sizes(*arrays: Vector) -> Vector:
    """Return the absolute values that are neither zero nor infinite."""
    sizes = np.abs(np.concatenate(arrays))
    return sizes[(sizes > 0) & (sizes < np.inf)]


def _largest(groups: Indices, values: Vector, count: int) -> Vector:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _power_of_two(values: Any) -> Any:
    return np.exp2(np.log2(values).round())


def m_ratios(program: LinearProgram, typical: float) -> Vector:
    """Return each row's largest coefficient of an integer, over the size of the rest of the row.

    `typical` is the size of a continuous variable.
    """
    integer, sizes = program.integer[program.matrix.indices], program.sizes
    largest = program.largest_by_row(sizes * integer)
    rest = typical * program.largest_by_row(sizes * ~integer)
    smaller = program.largest_by_row(sizes * (sizes < largest[program.entry_rows]))
    rest = np.where(rest > 0, rest, smaller)
    return largest / np.where(rest > 0, rest, np.inf)


def with_whole_sides(program: LinearProgram) -> LinearProgram:
    """Round the sides of rows whose terms are all ±M times an integer: M·z ≥ 3 means M·z ≥ M."""
    integer, sizes = program.integer[program.matrix.indices], program.sizes
    step = program.largest_by_row(sizes)
    odd = program.largest_by_row(sizes * (~integer | (sizes < step[program.entry_rows]))) > 0
    even = ~odd & (step > SAFE_RATIO)
    lower, upper = (side.copy() for side in program.row_bounds)
    for side, sign in (lower, 1), (upper, -1):
        steps = sign * side[even] / step[even]
        side[even] = sign * step[even] * np.ceil(steps * (1 - 1e-12 * np.sign(steps)))
    return replace(program, row_bounds=(lower, upper))


def tightened(program: LinearProgram, ratios: Vector) -> LinearProgram:
    """Return an equivalent program, with each binary's big M cut to what its row can reach."""
    lower, upper = implied_bounds(program, ratios <= SAFE_RATIO)
    matrix, entries = program.matrix, program.matrix.data.copy()
    binary = program.integer & (program.variable_bounds[0] == 0) & (program.variable_bounds[1] == 1)
    sides = program.row_bounds[0].copy(), program.row_bounds[1].copy()
    one_sided = np.isfinite(sides[0]) != np.isfinite(sides[1])
    for row in np.flatnonzero((ratios > SAFE_RATIO) & one_sided):
        sign, side = (1, sides[1]) if np.isfinite(sides[1][row]) else (-1, sides[0])
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms, columns = sign * entries[span], matrix.indices[span]
        big = int(np.abs(terms * binary[columns]).argmax())
        rest = (terms != 0) & (np.arange(len(terms)) != big)
        reach = terms[rest] @ np.where(terms > 0, upper[columns], lower[columns])[rest]
        if binary[columns[big]]:
            off, on = min(sign * side[row], reach), min(sign * side[row] - terms[big], reach)
            side[row], entries[span.start + big] = sign * off, sign * (off - on)
            if 0 < (largest := np.abs(entries[span]).max()) < 1:  # the M had set the row's scale
                factor = np.exp2(-np.floor(np.log2(largest)))
                entries[span] *= factor
                side[row] *= factor
    return replace(program, matrix=program.with_entries(entries), row_bounds=sides)


def implied_bounds(program: LinearProgram, trusted: np.ndarray) -> Bounds:
    """Return bounds on the columns that follow from the `trusted` rows, with room for rounding."""
    kept = trusted[program.entry_rows] & (program.sizes > 0)
    rows, columns = program.entry_rows[kept], program.matrix.indices[kept]
    lower, upper = (bound.copy() for bound in program.variable_bounds)
    for _ in range(_ROUNDS):
        for sign, side in (1, program.row_bounds[1]), (-1, program.row_bounds[0]):
            terms = sign * program.matrix.data[kept]
            least = terms * np.where(terms > 0, lower[columns], upper[columns])
            endless = np.abs(least) > 1e12
            least[endless] = 0
            known = np.bincount(rows, endless)[rows] == endless
            margin = 1e-9 * np.bincount(rows, np.abs(least))[rows]
            room = sign * side[rows] - (np.bincount(rows, least)[rows] - least) + margin
            bounds = np.where(known, room, np.inf) / terms
            np.minimum.at(upper, columns[terms > 0], bounds[terms > 0])
            np.maximum.at(lower, columns[terms < 0], bounds[terms < 0])
    return lower, upper
