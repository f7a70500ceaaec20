"""What comes next as files: tables of scenarios and of nodes, and MSPFormat."""

import json
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError, Lattice, Tree
from methods.arrays import Indices
from methods.data.calendar import time_texts
from runner.export.csv_tables import side_by_side

MOST_MSP_EDGES = 1_000_000
"""The most edges that SDDP.jl may make of a tree: from every node to all of the next stage."""


def paths_csv(tree: Tree) -> bytes:
    """A table of a tree's paths as scenarios, each named by its first node. A line is a step."""
    paths = tree.paths
    nodes, labels = paths.ravel(), tree.label_texts()
    own = {
        "scenario": [labels[node] for node in paths[:, 0].repeat(paths.shape[1])],
        "probability": tree.probabilities[paths[:, -1]].repeat(paths.shape[1]).tolist(),
        "stage": tree.stages[nodes].tolist(),
    }
    return _by_step(tree, nodes, own)


def nodes_csv(graph: Tree | Lattice) -> bytes:
    """The node table with the values, a line for each step of each node.

    In a lattice, `to_K` is the probability of moving to the next stage's node whose `place` is K.
    """
    own = {name: column.tolist() for name, column in graph.nodes.items()}
    own["label"] = graph.label_texts()
    if isinstance(graph, Lattice):
        own["place"] = (np.arange(len(graph)) - graph.stages.searchsorted(graph.stages)).tolist()
        onward = pd.concat(map(pd.DataFrame, graph.transitions), ignore_index=True)
        onward = onward.reindex(range(len(graph)))
        own |= {f"to_{place}": column.tolist() for place, column in onward.items()}
    return _by_step(graph, np.arange(len(graph)), own)


def _by_step(graph: Tree | Lattice, nodes: Indices, of_nodes: dict[Any, list[Any]]) -> bytes:
    """A table with a line for each true step of each of `nodes`."""
    steps, stages = graph.steps, graph.stages[nodes]
    firsts, ends = (steps["stage"].searchsorted(stages, side) for side in ("left", "right"))
    owners = np.arange(len(nodes)).repeat(ends - firsts)
    within = np.arange(len(owners)) - owners.searchsorted(owners)
    lines = firsts[owners] + within
    of_nodes = of_nodes | {"kind": [_kind(graph, node) for node in nodes]}
    own = {name: [cells[n] for n in owners.tolist()] for name, cells in of_nodes.items()}
    if graph.values.shape[1] > 1:
        own["step"] = within.tolist()
    if "time" in steps:
        own["time"] = np.array(time_texts(steps["time"]))[lines].tolist()
    values = graph.values[nodes[owners], steps["position"].to_numpy()[lines]]
    return side_by_side(own, graph.columns, values)


def _kind(graph: Tree | Lattice, node: int) -> str:
    return graph.kind if node else "present"


def check_msp_size(counts: Sequence[int]) -> None:
    """Refuse a tree with so many nodes in its stages that SDDP.jl could not hold it."""
    if (edges := sum(a * b for a, b in pairwise([1, *counts]))) > MOST_MSP_EDGES:
        raise InputError(
            f"SDDP.jl joins each node to all of the next stage, so this tree would have {edges:,} "
            f"edges there, over the limit of {MOST_MSP_EDGES:,}. Branch less, or use --lattice."
        )


def msp_lattice(graph: Tree | Lattice) -> bytes:
    """The lattice file of MSPFormat, as SDDP.jl reads it. Stage 0 is the present.

    A node's state has an entry for each column, or for periods `COLUMN[STEP]`. Its `label` and
    `kind` are no part of the format, and SDDP.jl passes over them.
    """
    labels, has_steps = graph.label_texts(), graph.values.shape[1] > 1
    nodes: dict[str, Any] = {}
    for stage in range(graph.stages[-1] + 1):
        values = graph.stage_values(stage)
        steps = range(values.shape[1])
        names = [f"{name}[{n}]" if has_steps else name for n in steps for name in graph.columns]
        for node, own in enumerate(values, len(nodes)):
            nodes[str(node)] = {
                "stage": stage,
                "state": dict(zip(names, own.ravel().tolist(), strict=True)),
                "successors": {},
                "label": labels[node],
                "kind": _kind(graph, node),
            }
    for source, target, share in zip(*(each.tolist() for each in graph.edges()), strict=True):
        nodes[str(source)]["successors"][str(target)] = share
    return json.dumps(nodes, allow_nan=False).encode() + b"\n"
