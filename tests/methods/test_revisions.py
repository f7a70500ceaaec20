"""Stored sets are reused by revision, so a method's results may change only together with it.

When this fails on purpose, raise the method's `revision` and add a line for it here.
"""

import pytest

from experiments.datasets.returns import generate_returns
from methods import select
from methods.registry import METHODS
from tests.methods import plain

PINNED = {
    ("random", 1): [[17, 61, 112, 114], [17, 61, 112, 114], [17, 61, 112, 114]],
    ("sample-moments", 1): [[1, 54, 62, 68], [1, 54, 62, 68], [1, 54, 62, 68]],
    ("sample-wasserstein", 1): [[3, 43, 54, 91], [3, 43, 54, 91], [18, 19, 61, 114]],
    ("k-means", 1): [[11, 12, 68, 83], [11, 12, 68, 83], [52, 62, 90, 107]],
    ("wasserstein-heuristic", 1): [[28, 45, 62, 68], [11, 68, 92, 103], [40, 44, 82, 113]],
    ("fast-forward", 1): [[17, 40, 79, 107], [11, 68, 83, 90], [40, 52, 79, 107]],
    ("backward-reduction", 1): [[11, 67, 93, 103], [11, 68, 83, 103], [40, 83, 107, 113]],
    ("swap", 1): [[11, 68, 83, 90], [11, 68, 83, 90], [40, 44, 82, 113]],
    ("wasserstein-mip", 1): [[4, 8, 9, 11], [6, 7, 8, 9], [2, 5, 9, 10]],
    ("moment-search", 1): [[14, 40, 74, 85], [21, 44, 45, 56], [0, 12, 19, 117]],
    ("moment-mip", 1): [[3, 6, 7, 11], [3, 6, 7, 11], [2, 7, 10, 12]],
    ("problem-driven", 1): [[2, 37, 75, 109], [7, 37, 65, 91], [26, 37, 46, 81]],
}


def picks(name):
    returns = generate_returns(14 if name.endswith("mip") else 120, 3)
    modes = "free", "bounded", "equal"
    return [
        select(returns, 4, name, seed=1, problem=plain.Centre(), probabilities=m).indices.tolist()
        for m in modes
    ]


@pytest.mark.parametrize("name", METHODS)
def test_results_change_only_with_the_revision(name):
    assert picks(name) == PINNED[name, METHODS[name].revision]
