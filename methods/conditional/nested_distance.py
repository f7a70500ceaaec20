"""The nested distance of two trees (Pflug and Pichler 2012), by backward recursion.

Two nodes of a stage are as far apart as their values, plus the cheapest transport between their
children. If either has one child, there is only one transport, so a fan needs one program in all.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from methods.arrays import Indices, Matrix, Vector
from methods.conditional.tree import Tree
from methods.errors import InputError

_MOST_PAIRS = 4_000_000  # of nodes, whose distances are held at once


@dataclass(frozen=True)
class _Stage:
    """Some nodes of one stage."""

    points: Matrix
    branches: Any
    """Sparse, (nodes before, these nodes): the probability of each child, given its parent."""


def nested_distance(first: Tree, second: Tree) -> float:
    """Give the distance of order 1, in the scales of `first`. See `Tree.nested_distance`."""
    _check_alike(first, second)
    scales = np.where(first.scales > 0, first.scales, 1.0)
    if len(first) == 1:
        return 0.0
    few, many = sorted((first, second), key=lambda tree: len(_first_stage(tree)))
    ours, theirs = _first_stage(few), _first_stage(many)
    stages = _stages_from(few, ours, scales)
    pieces = min(-(-len(few.paths) * len(many.paths) // _MOST_PAIRS), len(theirs))
    costs = [
        _subtree_distances(stages, _stages_from(many, piece, scales))
        for piece in np.array_split(theirs, pieces)
    ]
    return _transport(few.probabilities[ours], many.probabilities[theirs], np.hstack(costs))


def _check_alike(first: Tree, second: Tree) -> None:
    if not isinstance(second, Tree):
        raise InputError(f"a nested distance needs another Tree, not a {type(second).__name__}.")
    for what, ours, theirs in (
        ("columns", first.columns, second.columns),
        ("number of steps a node", first.values.shape[1], second.values.shape[1]),
        ("horizon", int(first.stages[-1]), int(second.stages[-1])),
    ):
        if ours != theirs:
            raise InputError(
                f"a nested distance needs trees with the same {what}, not {ours} and {theirs}."
            )


def _first_stage(tree: Tree) -> Indices:
    return np.flatnonzero((tree.parents == 0) & (tree.probabilities > 0))


def _stages_from(tree: Tree, nodes: Indices, scales: Vector) -> list[_Stage]:
    """Give `nodes`, which are children of the root, and their descendants stage by stage."""
    stages, before = [], np.zeros(1, dtype=np.int64)
    while len(nodes):
        parents = tree.parents[nodes]
        shares = tree.probabilities[nodes] / tree.probabilities[parents]
        branches = csr_array((shares, (before.searchsorted(parents), np.arange(len(nodes)))))
        stages.append(_Stage((tree.values[nodes] / scales).reshape(len(nodes), -1), branches))
        before = nodes
        nodes = np.flatnonzero(np.isin(tree.parents, nodes) & (tree.probabilities > 0))
    return stages


def _subtree_distances(ours: list[_Stage], theirs: list[_Stage]) -> Matrix:
    """Give the nested distance between each pair of subtrees that begin in the first stage."""
    costs = cdist(ours[-1].points, theirs[-1].points)
    for stage in range(len(ours) - 1, 0, -1):
        costs = _transports(ours[stage].branches, theirs[stage].branches, costs)
        costs += cdist(ours[stage - 1].points, theirs[stage - 1].points)
    return costs


def _transports(ours: Any, theirs: Any, costs: Matrix) -> Matrix:
    """Give, for each pair of parents, the cheapest transport between their children."""
    cheapest = (theirs @ (ours @ costs).T).T  # which is right where either has one child
    for (i, rows, supply), (j, columns, demand) in product(_forks(ours), _forks(theirs)):
        cheapest[i, j] = _transport(supply, demand, costs[np.ix_(rows, columns)])
    return cheapest


def _forks(branches: Any) -> list[tuple[int, Indices, Vector]]:
    """List the parents of several children, with those children and their probabilities."""
    ends = branches.indptr
    spans = ((n, slice(ends[n], ends[n + 1])) for n in np.flatnonzero(np.diff(ends) > 1).tolist())
    return [(parent, branches.indices[span], branches.data[span]) for parent, span in spans]


def _transport(supply: Vector, demand: Vector, costs: Matrix) -> float:
    import ot

    supply, demand = supply / supply.sum(), demand / demand.sum()
    flows = ot.emd(
        supply, demand, np.ascontiguousarray(costs), numItermax=2**31 - 1, center_dual=False
    )
    return float((flows * costs).sum())
