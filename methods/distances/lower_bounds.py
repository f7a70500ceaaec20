"""Lower bounds of the costs between all rows, which bound what a row can gain as a scenario.

They come from a matrix product in single precision, less the most that its rounding can add. That
is several times faster than exact costs. They serve only to rule rows out, so no result depends on
the BLAS. Where they fit into memory they are held, and otherwise they are computed when asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from methods.arrays import MEMORY_BUDGET, Indices, Matrix, Vector, kernel
from methods.distances.costs import Costs, raise_squares, share_out
from methods.threads import one_blas_thread

_TILE, _TILES_HELD, _SOURCES = 512, 6, 128
_NARROW = 48  # columns, at which a product costs little more than looking a bound up
_LEVELS = 65_000
_ROUNDING = 2.0**-23  # twice the most that one operation is off by, relatively
_UNDERFLOW = 1e-30
_MARGIN = 1e-9  # for the rounding of sums in double precision

_Singles = NDArray[np.float32]
_Tile = tuple[slice, _Singles, _Singles]


def lower_bounds_of(costs: Costs) -> "LowerBounds | StreamedLowerBounds | None":
    """The lower bounds, or None if the costs are held or lie beyond single precision's range."""
    if costs.matrix is not None:
        return None
    largest = 2**costs.order * costs.of(np.array([0])).max()  # by the triangle inequality
    unit = largest / _LEVELS
    if not _UNDERFLOW < unit < 1 / _UNDERFLOW:
        return None
    if 2 * costs.count**2 > MEMORY_BUDGET / (4 if costs.width <= _NARROW else 1):
        return StreamedLowerBounds.of(costs)
    levels = np.empty((costs.count, costs.count), np.uint16)
    for (rows, sources, own), (others, targets, theirs) in _pairs_of_tiles(costs):
        tile = _levels(sources.T @ targets, own, theirs, costs.order, unit)
        levels[rows, others], levels[others, rows] = tile, tile.T
    return LowerBounds(levels, unit)


@dataclass(frozen=True, eq=False)
class LowerBounds:
    """Lower bounds on the pairwise costs, as uint16. A cost is at least its level × `unit`."""

    levels: NDArray[np.uint16]
    unit: float

    def totals(self, rows: Indices, weights: Vector) -> Vector:
        """A lower bound on the cost of each of `rows` as the only scenario."""
        return self.unit * (1 - _MARGIN) * totals(self.levels, rows, weights)

    def gains(self, rows: Indices, weights: Vector, nearest: Vector) -> Vector:
        """An upper bound on what each of `rows` would save, where the rows now cost `nearest`."""
        return self.unit * (1 + _MARGIN) * gains(self.levels, rows, weights, nearest / self.unit)


@dataclass(frozen=True, eq=False)
class StreamedLowerBounds:
    """The same bounds from tiles that stay in cache. Source times target bounds a square."""

    sources: _Singles
    """(rows, columns + 2)"""
    targets: _Singles
    """(tiles, columns + 2, rows of a tile), filled up with zeros."""
    order: float

    @classmethod
    def of(cls, costs: Costs) -> "StreamedLowerBounds":
        columns, starts = costs.columns[: costs.width], range(0, costs.count, _TILE)
        sources = np.empty((costs.count, costs.width + 2), np.float32)
        targets = np.zeros((len(starts), costs.width + 2, _TILE), np.float32)
        centre = columns.mean(axis=1, keepdims=True)
        for target, start in zip(targets, starts, strict=True):
            rows, points, squares = _tile(columns, centre, start, terms=2 * costs.width + 4)
            ones = np.ones_like(squares)
            sources[rows] = np.vstack([points, squares, ones]).T
            target[:, : len(ones)] = np.vstack([-2 * points, ones, squares])
        return cls(sources, targets, costs.order)

    def totals(self, rows: Indices, weights: Vector) -> Vector:
        sums = -self._savings(rows, weights, np.zeros(len(weights)), -np.inf)
        return sums * (1 - _TILE * _ROUNDING) - _UNDERFLOW

    def gains(self, rows: Indices, weights: Vector, nearest: Vector) -> Vector:
        sums = self._savings(rows, weights, nearest * (1 + 16 * _ROUNDING), 0.0)
        return sums * (1 + _TILE * _ROUNDING) + _UNDERFLOW

    def _savings(self, rows: Indices, weights: Vector, nearest: Vector, least: float) -> Vector:
        sources, sums = self.sources[rows], np.zeros(len(rows))
        others = self.targets, self.order, self._tiled(weights), self._tiled(nearest), least
        with one_blas_thread():
            share_out(
                lambda part: _add_savings(sources[part], *others, sums[part]),
                len(rows),
                work=len(rows) * self.targets.size,
            )
        return sums

    def _tiled(self, values: Vector) -> _Singles:
        filled = np.zeros((len(self.targets), _TILE), np.float32)
        filled.ravel()[: len(values)] = values
        return filled


@kernel
def totals(block: NDArray[Any], at: Indices, weights: Vector) -> Vector:
    """The weighted sum of each of the lines `at` in a block of costs."""
    sums = np.empty(len(at))
    for k in range(len(at)):
        costs, total = block[at[k]], 0.0
        for row in range(len(weights)):
            total += weights[row] * costs[row]
        sums[k] = total
    return sums


@kernel
def gains(block: NDArray[Any], at: Indices, weights: Vector, nearest: Vector) -> Vector:
    """What each of the lines `at` in a block of costs saves against `nearest`."""
    sums = np.empty(len(at))
    for k in range(len(at)):
        costs, gain = block[at[k]], 0.0
        for row in range(len(weights)):
            gain += weights[row] * max(nearest[row] - costs[row], 0.0)
        sums[k] = gain
    return sums


@kernel
def _add_savings(
    sources: _Singles,
    targets: _Singles,
    order: float,
    weights: _Singles,
    nearest: _Singles,
    least: float,
    sums: Vector,
) -> None:
    """Add to `sums` each source's weighted sum of `nearest` less its bounds, or else of `least`."""
    zero, lowest = np.float32(0), np.float32(least)
    scratch = np.empty((_SOURCES, _TILE), np.float32)
    for first in range(0, len(sources), _SOURCES):
        some = sources[first : first + _SOURCES]
        for tile in range(len(targets)):
            squares = np.dot(some, targets[tile], scratch[: len(some)])
            for i in range(len(some)):
                total = zero
                if order == 1:  # the usual case, in one loop
                    for j in range(_TILE):
                        cost = np.sqrt(max(squares[i, j], zero))
                        total += weights[tile, j] * max(nearest[tile, j] - cost, lowest)
                else:
                    for j in range(_TILE):
                        squares[i, j] = max(squares[i, j], zero)
                    raise_squares(squares[i], order)
                    for j in range(_TILE):
                        total += weights[tile, j] * max(nearest[tile, j] - squares[i, j], lowest)
                sums[first + i] += total


def _pairs_of_tiles(costs: Costs) -> Iterator[tuple[_Tile, _Tile]]:
    """Yield each pair of tiles once, without holding a copy of all the points."""
    columns, starts = costs.columns, range(0, costs.count, _TILE)
    centre = columns.mean(axis=1, keepdims=True)
    for first in range(0, len(starts), _TILES_HELD):
        held = [
            _tile(columns, centre, start, len(columns))
            for start in starts[first : first + _TILES_HELD]
        ]
        yield from combinations_with_replacement(held, 2)
        for start in starts[:first]:
            yield from product(held, [_tile(columns, centre, start, len(columns))])


def _tile(columns: Matrix, centre: Matrix, start: int, terms: int) -> _Tile:
    """The tile from row `start`: its rows, their points, and their squared norms less a margin.

    A product of d terms is off by at most d roundings of |x|·|y| ≤ (|x|² + |y|²)/2. Centring
    keeps that small. Where the norms are terms of the product too, it is twice that.
    """
    rows, kept = slice(start, start + _TILE), max(1 - (terms + 16) * _ROUNDING, 0)
    points = columns[:, rows] - centre
    squares = kept * np.einsum("an,an->n", points, points) - _UNDERFLOW
    return rows, points.astype(np.float32), squares.astype(np.float32)


@kernel
def _levels(
    products: _Singles, own: _Singles, theirs: _Singles, order: float, unit: float
) -> NDArray[np.uint16]:
    """The levels of a pair of tiles, from their points' `products`, which are overwritten."""
    levels = np.empty(products.shape, np.uint16)
    scale, zero = np.float32((1 - 16 * _ROUNDING) / unit), np.float32(0)
    for i in range(len(own)):
        costs = products[i]
        for j in range(len(theirs)):
            costs[j] = max(own[i] + theirs[j] - costs[j] - costs[j], zero)
        raise_squares(costs, order)
        for j in range(len(theirs)):
            levels[i, j] = np.int32(costs[j] * scale)
    return levels
