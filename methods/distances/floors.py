"""Lower bounds of the costs between all rows, in 16 bits each.

They come from a matrix product in single precision, less the most that its rounding can add. On
wide rows that is several times faster than exact costs. They serve only to rule rows out, so no
result depends on the BLAS.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Matrix, kernel
from methods.distances.costs import Costs, raise_squares
from methods.method import MEMORY_BUDGET

_TILE, _TILES_HELD = 512, 6
_LEVELS = 65_000
_ROUNDING = 2.0**-23  # twice the most that one operation is off by, relatively
_UNDERFLOW = 1e-30

_Singles = NDArray[np.float32]
_Tile = tuple[slice, _Singles, _Singles]


@dataclass(frozen=True, eq=False)
class Floors:
    """Lower bounds of all costs: that between rows i and j is at least `levels[i, j] * unit`."""

    levels: NDArray[np.uint16]
    unit: float

    @classmethod
    def if_useful(cls, costs: Costs) -> "Floors | None":
        """The floors, or None if the costs are held or the floors fit neither memory nor range."""
        if costs.matrix is not None or 2 * costs.count**2 > MEMORY_BUDGET:
            return None
        largest = 2**costs.order * costs.of(np.array([0])).max()  # by the triangle inequality
        unit = largest / _LEVELS
        if not _UNDERFLOW < unit < 1 / _UNDERFLOW:
            return None
        levels = np.empty((costs.count, costs.count), np.uint16)
        for (rows, sources, own), (others, targets, theirs) in _pairs_of_tiles(costs):
            tile = _levels(sources.T @ targets, own, theirs, costs.order, unit)
            levels[rows, others], levels[others, rows] = tile, tile.T
        return cls(levels, unit)


def _pairs_of_tiles(costs: Costs) -> Iterator[tuple[_Tile, _Tile]]:
    """Yield each pair of tiles once, without holding a copy of all the points."""
    centre, starts = costs.columns.mean(axis=1, keepdims=True), range(0, costs.count, _TILE)
    for first in range(0, len(starts), _TILES_HELD):
        held = [_tile(costs, centre, start) for start in starts[first : first + _TILES_HELD]]
        yield from combinations_with_replacement(held, 2)
        for start in starts[:first]:
            yield from product(held, [_tile(costs, centre, start)])


def _tile(costs: Costs, centre: Matrix, start: int) -> _Tile:
    """The tile from row `start`: its rows, their points, and their squared norms less a margin.

    A product of d terms is off by at most d roundings of |x|·|y| ≤ (|x|² + |y|²)/2. Centring
    keeps that small.
    """
    rows, kept = slice(start, start + _TILE), max(1 - (len(centre) + 16) * _ROUNDING, 0)
    points = costs.columns[:, rows] - centre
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
