"""Small random trees and lattices, made without `Analogs`."""

import numpy as np
import pandas as pd

from methods import Lattice, Tree


def _nodes(rng, count, stages, steps, columns):
    indices = np.append(-1, rng.integers(1000, size=count - 1))
    return {
        "values": rng.uniform(0, 100, (count, steps, len(columns))),
        "labels": list(pd.Timestamp("2001-01-02") + pd.to_timedelta(indices, "D")),
        "indices": indices,
        "columns": columns,
        "scales": np.arange(1.0, len(columns) + 1),
        "times": pd.date_range("2020-02-28", periods=stages + 1),
        "step_hours": 24 / steps,
    }


def random_tree(seed, most, steps=1, columns=("inflow",), *, even=False):
    """A node of stage t has from 1 to `most[t]` children, or if `even`, just so many."""
    rng = np.random.default_rng(seed)
    parents, probabilities, last = [-1], [1.0], range(1)
    for limit in most:
        for node in last:
            count = limit if even else rng.integers(1, limit + 1)
            parents += [node] * count
            probabilities += list(probabilities[node] * rng.dirichlet([3] * count))
        last = range(last.stop, len(parents))
    nodes = _nodes(rng, len(parents), len(most), steps, columns)
    return Tree(parents=np.array(parents), probabilities=np.array(probabilities), **nodes)


def random_lattice(seed, counts, steps=1, columns=("inflow",)):
    rng = np.random.default_rng(seed)
    sizes = zip([1, *counts], counts, strict=False)
    transitions = [rng.dirichlet([1] * count, before) for before, count in sizes]
    nodes = _nodes(rng, 1 + sum(counts), len(counts), steps, columns)
    return Lattice(transitions=transitions, **nodes)
