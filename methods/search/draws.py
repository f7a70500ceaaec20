"""Random subsets of the rows, drawn without replacement in proportion to their weights."""

from collections.abc import Iterator

import numpy as np

from methods.arrays import Indices, Matrix, Vector, kernel
from methods.method import Request

_BATCH = 2**20  # rows drawn at a time


def draw_subsets(request: Request, count: int) -> Indices:
    """`count` random subsets of the rows, as (count, size).

    For one seed, a longer draw begins with the subsets of a shorter one.
    """
    return _draw(request.weights, request.rng.random((count, request.size)))


def draw_batches(request: Request, count: int) -> Iterator[Indices]:
    """The subsets of `draw_subsets`, in batches of bounded memory."""
    step = max(_BATCH // request.size, 1)
    for start in range(0, count, step):
        yield draw_subsets(request, min(step, count - start))


def thinned(weights: Vector, most: int) -> tuple[Indices, Vector]:
    """Give the positions and weights of at most `most` rows, by systematic sampling if need be."""
    some = np.flatnonzero(weights)
    if len(some) <= most:
        return some, weights[some]
    # Points in equal strata could fall in step with the weekdays; the golden ratio scatters them.
    points = (np.arange(most) + (np.arange(most) * 0.6180339887 + 0.5) % 1) / most
    drawn = np.searchsorted(weights[some].cumsum()[:-1], points)
    kept, counts = np.unique(drawn, return_counts=True)
    return some[kept], counts / most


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
