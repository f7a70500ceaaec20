"""Find the big Ms of a program, and lower those that its other limits make needless.

HiGHS takes 1e-7 for the integer 0, which is enough for x ≤ 1e9·open to let x be 100.
"""

from dataclasses import replace

import numpy as np

from evaluation.solvers.scaling import LinearProgram
from methods.arrays import Vector
from methods.search.highs import Bounds

SAFE_RATIO = 1e3
"""Up to this, a row needs no care."""
_ROUNDS = 4


def m_ratios(program: LinearProgram, typical: float) -> Vector:
    """Give each row's largest coefficient of an integer, over the size of the rest of the row.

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
    lower, upper = (side.copy() for side in program.rows)
    for side, sign in (lower, 1), (upper, -1):
        steps = sign * side[even] / step[even]
        side[even] = sign * step[even] * np.ceil(steps * (1 - 1e-12 * np.sign(steps)))
    return replace(program, rows=(lower, upper))


def tightened(program: LinearProgram, ratios: Vector) -> LinearProgram:
    """Give an equivalent program, with each binary's big M cut to what its row can reach."""
    lower, upper = implied_bounds(program, ratios <= SAFE_RATIO)
    matrix, entries = program.matrix, program.matrix.data.copy()
    binary = program.integer & (program.columns[0] == 0) & (program.columns[1] == 1)
    sides = program.rows[0].copy(), program.rows[1].copy()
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
    return replace(program, matrix=program.with_entries(entries), rows=sides)


def implied_bounds(program: LinearProgram, trusted: np.ndarray) -> Bounds:
    """Give bounds on the columns that follow from the `trusted` rows, with room for rounding."""
    kept = trusted[program.entry_rows] & (program.sizes > 0)
    rows, columns = program.entry_rows[kept], program.matrix.indices[kept]
    lower, upper = (bound.copy() for bound in program.columns)
    for _ in range(_ROUNDS):
        for sign, side in (1, program.rows[1]), (-1, program.rows[0]):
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
