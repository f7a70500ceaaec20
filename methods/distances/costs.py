"""The cost of moving weight between two rows: their Euclidean distance to the power `order`.

Differences are squared directly. Expanding the square for a matrix product would leave twins
slightly apart, and make results depend on the BLAS and its threads.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from methods.arrays import MEMORY_BUDGET, Indices, Matrix, ordered_kernel

_UNROLLED = 8  # columns per sweep of the inner loop
_TILE_TARGETS, _TILE_SOURCES = 512, 32  # so that a tile's columns and costs stay in cache
_STRIP = 256
_BLOCK_BYTES = 2**24
_WORK_PER_THREAD = 3 * 10**7  # squares; fewer do not repay starting a thread


class Costs:
    """Costs between the rows of `points`, held as a matrix or computed block by block.

    Both ways give the same bits. Costs are in units that keep them near 1; see `distance`.
    """

    def __init__(self, points: Matrix, order: float, *, hold: bool = False) -> None:
        """Lay out the points. With `hold`, also compute all costs, if the memory budget allows."""
        self.order = float(order)
        self.count, self.width = _, width = points.shape
        # A power of two rescales without rounding.
        self._unit = 2.0 ** math.frexp(float(np.ptp(points, axis=0).max()))[1]
        self.columns = np.zeros((-(-width // _UNROLLED) * _UNROLLED, self.count))
        np.divide(points.T, self._unit, out=self.columns[:width])
        self.matrix: Matrix | None = None
        if hold and 8 * self.count**2 <= MEMORY_BUDGET:
            self.matrix = self._all_pairs()

    def distance(self, total: float) -> float:
        """A total cost as a Wasserstein distance in the points' own units."""
        return self._unit * max(total, 0.0) ** (1 / self.order)

    def of(self, rows: Indices) -> Matrix:
        """The cost between each of `rows` and every row, as (len(rows), all rows)."""
        if self.matrix is not None:
            return self.matrix[rows]
        return self.of_points(self.columns.T[rows])

    def of_points(self, sources: Matrix) -> Matrix:
        """The cost between each point and every row. `sources` is laid out like `columns.T`."""
        sources = np.ascontiguousarray(sources)
        out = np.empty((len(sources), self.count))
        share_out(
            lambda part: fill_costs(sources[part], self.columns, self.order, out[part]),
            len(sources),
            work=out.size * len(self.columns),
        )
        return out

    def _all_pairs(self) -> Matrix:
        """The matrix of all costs. It is symmetric, so only the lower triangle is computed."""
        sources, out = self.columns.T.copy(), np.empty((self.count, self.count))
        share_out(
            lambda part: _fill(sources[part], self.columns, self.order, out[part], part.start),
            self.count,
            work=out.size * len(self.columns) // 2,
        )
        _mirror(out)
        return out

    def blocks(self, rows: Indices) -> Iterator[tuple[Indices, Matrix, Indices]]:
        """The costs of `rows` in blocks `(some, block, at)`: `block[at[k]]` are `some[k]`'s."""
        if self.matrix is not None:
            yield rows, self.matrix, rows
            return
        step = max(_BLOCK_BYTES // (8 * self.count), 2 * _TILE_SOURCES)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            yield some, self.of(some), np.arange(len(some))


def share_out(task: Callable[[slice], None], count: int, work: int) -> None:
    """Run `task` on slices of `range(count)`, in as many threads as the work repays."""
    threads = min(numba.config.NUMBA_NUM_THREADS, count, work // _WORK_PER_THREAD)
    if threads <= 1:
        task(slice(0, count))
        return
    edges = np.linspace(0, count, threads + 1).astype(int)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(task, map(slice, edges[:-1], edges[1:])))


@ordered_kernel
def fill_costs(sources: Matrix, columns: Matrix, order: float, out: Matrix) -> None:
    """Set `out[i, j]` to the cost between `sources[i]` and `columns[:, j]`, for all of `out`."""
    _fill(sources, columns, order, out, out.shape[1])


@ordered_kernel
def _fill(sources: Matrix, columns: Matrix, order: float, out: Matrix, reach: int) -> None:
    """Set `out[i, j]` as `fill_costs` does, but perhaps not where j > i + `reach`."""
    for first in range(0, len(out), _TILE_SOURCES):
        last = min(first + _TILE_SOURCES, len(out))
        targets = min(last + reach, out.shape[1])
        for start in range(0, targets, _TILE_TARGETS):
            stop = min(start + _TILE_TARGETS, targets)
            out[first:last, start:stop] = 0.0
            for a in range(0, len(columns), _UNROLLED):
                c0, c1 = columns[a, start:stop], columns[a + 1, start:stop]
                c2, c3 = columns[a + 2, start:stop], columns[a + 3, start:stop]
                c4, c5 = columns[a + 4, start:stop], columns[a + 5, start:stop]
                c6, c7 = columns[a + 6, start:stop], columns[a + 7, start:stop]
                for i in range(first, last):
                    s, total = sources[i, a:], out[i, start:stop]
                    s0, s1, s2, s3, s4, s5, s6, s7 = s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7]
                    for j in range(stop - start):
                        d0, d1, d2, d3 = c0[j] - s0, c1[j] - s1, c2[j] - s2, c3[j] - s3
                        d4, d5, d6, d7 = c4[j] - s4, c5[j] - s5, c6[j] - s6, c7[j] - s7
                        half = total[j] + d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3
                        total[j] = half + d4 * d4 + d5 * d5 + d6 * d6 + d7 * d7
            for i in range(first, last):
                raise_squares(out[i, start:stop], order)


@ordered_kernel
def _mirror(square: Matrix) -> None:
    """Copy the lower triangle to the upper, in strips that stay in cache."""
    for start in range(0, len(square), _STRIP):
        stop = min(start + _STRIP, len(square))
        for i in range(stop):
            for j in range(max(start, i + 1), stop):
                square[np.uint64(i), np.uint64(j)] = square[np.uint64(j), np.uint64(i)]


@ordered_kernel
def raise_squares(squares: Matrix, order: float) -> None:
    if order == 1:
        for j in range(len(squares)):
            squares[j] = math.sqrt(squares[j])
    elif order != 2:
        for j in range(len(squares)):
            squares[j] = squares[j] ** (order / 2)
