"""A tree or a lattice, stage by stage. Each node is a box as tall as its probability."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from evaluation.figures.layout import POINTS, WIDTH, literal, number, percent
from methods.arrays import Vector
from methods.tree import MEANINGS, Lattice, Tree

_HEIGHT, _WIDEST, _STAGE_WIDTH = 6.5, 16.0, 1.1  # inches
_HALF = 0.33  # of a box's width, in stages
_MOST_EDGES = 1500
_LINE, _LETTER = 0.021, 0.062  # a label's line as a share of the axis, and its letter in inches


def plot_tree(graph: Tree | Lattice) -> Figure:
    """Draw the nodes in the colour of their first column, and name those that have room."""
    stages, shares = graph.stages, graph.probabilities
    levels = graph.values[:, :, 0].mean(axis=1)
    middles = _middles(graph, levels)
    count = stages[-1] + 1
    width = min(max(WIDTH, _STAGE_WIDTH * count + 1.5), _WIDEST)
    figure = Figure(figsize=(width, _HEIGHT), layout="constrained")
    axes = figure.add_subplot()

    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    halves = np.column_stack([np.full(len(graph), _HALF), shares / 2])
    boxes = PolyCollection(
        list(np.column_stack([stages, middles])[:, None] + corners * halves[:, None]),
        array=levels,
        cmap="viridis",
        edgecolors="white",
        linewidths=np.where(shares > 0.008, 0.8, 0),
        antialiaseds=False,  # or thin boxes would fade
        rasterized=len(graph) > _MOST_EDGES,
    )
    axes.add_collection(boxes)
    left_out = _draw_edges(axes, graph, middles)
    bar = figure.colorbar(boxes, ax=axes, fraction=0.03, pad=0.01, aspect=40)
    mean = ", mean of the period" * (graph.values.shape[1] > 1)
    bar.set_label(literal(graph.columns[0], 60, 1) + mean, fontsize=POINTS)
    bar.ax.tick_params(labelsize=POINTS)
    bar.ax.yaxis.set_major_formatter(lambda value, _: number(value, 6))
    letters = int(2 * _HALF * (width - 1.4) / count / _LETTER)
    _name_nodes(axes, graph, middles, np.asarray(boxes.norm(levels)) > 0.6, letters)

    axes.set(xlim=(-0.4, count - 0.6), ylim=(0, 1), yticks=[])
    axes.spines[:].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(25, integer=True, steps=[1, 2, 5, 10]))
    axes.tick_params(labelsize=POINTS, length=0)
    axes.set_xlabel(f"Stage. A node is as tall as its probability.{left_out}", fontsize=POINTS)
    what = f"A {type(graph).__name__.lower()} of {len(graph):,} nodes."
    figure.suptitle(f"{what} {MEANINGS[graph.kind]}", fontsize=10)
    return figure


def _middles(graph: Tree | Lattice, levels: Vector) -> Vector:
    """Stack each stage's nodes by their level, and in a tree, beside their parents."""
    stages, shares, middles = graph.stages, graph.probabilities, np.full(len(graph), 0.5)
    for stage in range(1, stages[-1] + 1):
        nodes = np.flatnonzero(stages == stage)
        beside = middles[graph.parents[nodes]] if isinstance(graph, Tree) else 0 * nodes
        nodes = nodes[np.lexsort([levels[nodes], beside])]
        middles[nodes] = shares[nodes].cumsum() - shares[nodes] / 2
    return middles


def _draw_edges(axes: Axes, graph: Tree | Lattice, middles: Vector) -> str:
    """Draw the likeliest moves, and give a sentence on those that were left out."""
    sources, targets, chances = graph.edges()
    flows = graph.probabilities[sources] * chances
    drawn = np.argsort(-flows, kind="stable")[:_MOST_EDGES]
    ends = np.column_stack([sources[drawn], targets[drawn]])
    lines = np.stack([graph.stages[ends] + [_HALF, -_HALF], middles[ends]], axis=2)
    widths = 0.1 + 3 * np.sqrt(flows[drawn])
    axes.add_collection(LineCollection(list(lines), colors="0.3", linewidths=widths, alpha=0.7))
    if len(drawn) == len(flows):
        return ""
    return f" The likeliest {len(drawn):,} of {len(flows):,} moves are drawn."


def _name_nodes(
    axes: Axes, graph: Tree | Lattice, middles: Vector, is_light: NDArray[np.bool_], letters: int
) -> None:
    labels, stages, shares = graph.label_texts(), graph.stages, graph.probabilities
    for node in np.flatnonzero(shares >= _LINE) if letters >= 10 else ():
        lines = int(shares[node] / _LINE)
        text = literal(labels[node], letters, min(lines, 2))
        share = percent(round(shares[node], 3)) if node else "the present"
        if lines > text.count("\n") + 1:
            text += f"\n{share}"
        elif len(f"{text}  {share}") <= letters:
            text += f"  {share}"
        colour = "black" if is_light[node] else "white"
        axes.text(stages[node], middles[node], text, ha="center", va="center", size=7, c=colour)
