"""Random subsets of the rows, drawn without replacement in proportion to their weights."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from methods.arrays import TIE, Indices, Matrix, Vector, kernel
from methods.method import Request

_BATCH = 2**20  # rows drawn at a time
_FEW = 500  # rows in a subset, up to which counting is quicker than the tree


def draw_subsets(request: Request, count: int) -> Indices:
    """`count` random subsets of the rows, as (count, size).

    For one seed, a longer draw begins with the subsets of a shorter one.
    """
    weights, uniforms = request.weights, request.rng.random((count, request.size))
    if request.size > _FEW or np.ptp(weights):
        return _draw(weights, uniforms)
    subsets, doubtful = _count_off(len(weights), uniforms)
    subsets[doubtful] = _draw(weights, uniforms[doubtful])
    return subsets


def draw_batches(request: Request, count: int) -> Iterator[Indices]:
    """The subsets of `draw_subsets`, in batches of bounded memory."""
    step = max(_BATCH // request.size, 1)
    for start in range(0, count, step):
        yield draw_subsets(request, min(step, count - start))


def thinned(weights: Vector, most: int) -> tuple[Indices, Vector]:
    """The positions and weights of at most `most` rows, by systematic sampling if need be."""
    some = np.flatnonzero(weights)
    if len(some) <= most:
        return some, weights[some]
    # Points in equal strata could fall in step with the weekdays; the golden ratio scatters them.
    points = (np.arange(most) + (np.arange(most) * 0.6180339887 + 0.5) % 1) / most
    drawn = np.searchsorted(weights[some].cumsum()[:-1], points)
    kept, counts = np.unique(drawn, return_counts=True)
    return some[kept], counts / most


@kernel
def _count_off(rows: int, uniforms: Matrix) -> tuple[Indices, NDArray[np.bool_]]:
    """What `_draw` gives for equal weights, and the subsets in which rounding could change that.

    Each draw is a rank among the rows that remain, so it moves up past those drawn before it.
    """
    subsets = np.empty(uniforms.shape, dtype=np.int64)
    doubtful = np.zeros(len(uniforms), dtype=np.bool_)
    for sample, ranks in enumerate(subsets):
        for k in range(len(ranks)):
            point = uniforms[sample, k] * (rows - k)
            ranks[k] = int(point)
            doubtful[sample] |= abs(point - np.rint(point)) < TIE * rows
        for k in range(len(ranks) - 2, -1, -1):
            rank, later = ranks[k], ranks[k + 1 :]
            for place in range(len(later)):
                later[place] += later[place] >= rank
    return subsets, doubtful


@kernel
def _draw(weights: Vector, uniforms: Matrix) -> Indices:
    """A subset for each row of `uniforms`, drawn by walking down a tree of partial sums."""
    leaves = 1
    while leaves < len(weights):
        leaves *= 2
    full = np.zeros(2 * leaves)
    full[leaves : leaves + len(weights)] = weights
    for node in range(leaves - 1, 0, -1):
        full[node] = full[2 * node] + full[2 * node + 1]
    sums = full.copy()
    subsets = np.empty(uniforms.shape, dtype=np.int64)
    for sample in range(len(uniforms)):
        for k in range(uniforms.shape[1]):
            node, point = 1, uniforms[sample, k] * sums[1]
            while node < leaves:
                left = sums[2 * node]
                right = (point >= left) & (sums[2 * node + 1] > 0)
                point -= left * right
                node = 2 * node + right
            subsets[sample, k] = node - leaves
            below = sums[node] = 0.0
            while node > 1:
                below += sums[node ^ 1]
                node //= 2
                sums[node] = below
        for row in subsets[sample]:
            node = leaves + row
            while node:
                sums[node] = full[node]
                node //= 2
    return subsets
