"""What comes next as files: tables of scenarios and of nodes, and MSPFormat."""

import json
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices
from methods.conditional.lattice import Lattice
from methods.conditional.tree import Tree
from methods.conditional.views import edges, kind_of, label_texts, times_of_steps
from methods.data.calendar import time_texts
from runner.files.csv_tables import side_by_side


def paths_csv(tree: Tree) -> bytes:
    """Write each path of a tree as a scenario, which its first node names. A line is a step."""
    paths = tree.paths
    nodes, labels = paths.ravel(), label_texts(tree)
    own = {
        "scenario": [labels[node] for node in paths[:, 0].repeat(paths.shape[1])],
        "probability": tree.probabilities[paths[:, -1]].repeat(paths.shape[1]).tolist(),
        "stage": tree.stages[nodes].tolist(),
    }
    return _by_step(tree, nodes, own)


def nodes_csv(graph: Tree | Lattice) -> bytes:
    """Write the node table with the values, a line for each step of each node.

    In a lattice, `to_K` is the probability of moving to the next stage's node whose `place` is K.
    """
    own = {name: column.tolist() for name, column in graph.nodes.items()}
    own["label"] = label_texts(graph)
    if isinstance(graph, Lattice):
        own["place"] = (np.arange(len(graph)) - graph.stages.searchsorted(graph.stages)).tolist()
        onward = pd.concat(map(pd.DataFrame, graph.transitions), ignore_index=True)
        onward = onward.reindex(range(len(graph)))
        own |= {f"to_{place}": column.tolist() for place, column in onward.items()}
    return _by_step(graph, np.arange(len(graph)), own)


def _by_step(graph: Tree | Lattice, nodes: Indices, of_nodes: dict[Any, list[Any]]) -> bytes:
    steps = graph.values.shape[1]
    of_nodes = of_nodes | {"kind": [_kind(graph, node) for node in nodes]}
    own = {name: [x for x in cells for _ in range(steps)] for name, cells in of_nodes.items()}
    if steps > 1:
        own["step"] = list(range(steps)) * len(nodes)
    if (times := times_of_steps(graph)) is not None:
        texts = np.array(time_texts(times)).reshape(-1, steps)
        own["time"] = texts[graph.stages[nodes]].ravel().tolist()
    return side_by_side(own, graph.columns, graph.values[nodes].reshape(-1, len(graph.columns)))


def _kind(graph: Tree | Lattice, node: int) -> str:
    return kind_of(graph) if node else "present"


def msp_lattice(graph: Tree | Lattice) -> bytes:
    """Write the lattice file of MSPFormat, as SDDP.jl reads it. Stage 0 is the present.

    A node's state has an entry for each column, or for periods `COLUMN[STEP]`. Its `label` and
    `kind` are no part of the format, and SDDP.jl passes over them.
    """
    steps = graph.values.shape[1]
    names = [
        f"{name}[{step}]" if steps > 1 else name for step in range(steps) for name in graph.columns
    ]
    nodes: dict[str, Any] = {
        str(node): {
            "stage": stage,
            "state": dict(zip(names, graph.values[node].ravel().tolist(), strict=True)),
            "successors": {},
            "label": label,
            "kind": _kind(graph, node),
        }
        for node, (stage, label) in enumerate(
            zip(graph.stages.tolist(), label_texts(graph), strict=True)
        )
    }
    for source, target, share in zip(*(each.tolist() for each in edges(graph)), strict=True):
        nodes[str(source)]["successors"][str(target)] = share
    return json.dumps(nodes, allow_nan=False).encode() + b"\n"
