"""What files and figures need of a tree or a lattice, in one form for both."""

import numpy as np
import pandas as pd

from methods.arrays import Indices, Vector
from methods.conditional.lattice import Lattice
from methods.conditional.tree import Kind, Tree
from methods.data.calendar import step_times, time_texts
from methods.data.months import MONTH_HOURS

MEANINGS: dict[Kind, str] = {
    "real": "The values are the history's own.",
    "shifted": "The values are shifted: a forecast plus real past errors, and no real rows.",
    "mean": "The values are a point forecast, and no real rows.",
}


def kind_of(graph: Tree | Lattice) -> Kind:
    return graph.kind if isinstance(graph, Tree) else "real"


def edges(graph: Tree | Lattice) -> tuple[Indices, Indices, Vector]:
    """Give each possible move: the node that it leaves, the one it reaches, and its chance."""
    if isinstance(graph, Tree):
        return graph.parents[1:], np.arange(1, len(graph)), graph.conditional[1:]
    firsts = graph.stages.searchsorted(np.arange(len(graph.transitions) + 1))
    moves = []
    for stage, shares in enumerate(graph.transitions):
        rows, columns = shares.nonzero()
        moves.append((firsts[stage] + rows, firsts[stage + 1] + columns, shares[rows, columns]))
    sources, targets, chances = map(np.concatenate, zip(*moves, strict=True))
    return sources, targets, chances


def times_of_steps(graph: Tree | Lattice) -> pd.DatetimeIndex | None:
    """Give the time of each step of each stage, from the root's on, if there is a clock."""
    if graph.times is None:
        return None
    steps = graph.values.shape[1]
    if graph.step_hours == MONTH_HOURS:
        months = [pd.DateOffset(months=step) for step in range(steps)]
        return pd.DatetimeIndex([start + each for start in graph.times for each in months])
    return step_times(graph.times, steps, graph.step_hours)


def label_texts(graph: Tree | Lattice) -> list[str]:
    """Write each node's label. Times are in ISO form, as short as all of them allow."""
    distinct = dict.fromkeys(graph.labels)
    times = [each for each in distinct if isinstance(each, pd.Timestamp)]
    texts = {each: "" if each is None else str(each) for each in distinct}
    texts |= dict(zip(times, time_texts(times), strict=True))
    return [texts[each] for each in graph.labels]
