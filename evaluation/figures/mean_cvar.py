"""Portfolios in the plane of risk and return: figures 4 and 5 of Kaut (2021).

A sweep draws this figure once per set, so it avoids what makes matplotlib slow: layout engines,
legends, ticks and texts.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from evaluation.figures.layout import literal, number, outline, spaced, stamp, thin_out

Array = NDArray[np.float64]

_KEY_ENTRIES = 6
_CAPTION = (
    "Each dot is a portfolio: higher earns more, and further left loses "
    "less in the worst cases. Colour is the risk weight W and area the set's size S."
)
_OPTIMA_CAPTION = " Crosses are the true optima, which lie on the efficient frontier."


def plot_mean_cvar(results: pd.DataFrame, optima: pd.DataFrame, title: str) -> Figure:
    """Plot each solution's expected profit against its CVaR, beside the true optima.

    Both tables need `risk_weight`, `expected_profit` and `cvar` (a profit, so the loss is its
    negative), and `results` needs `size`. `optima` may be empty.
    """
    weight, profit, cvar, size = _columns(results, "risk_weight", "expected_profit", "cvar", "size")
    best_weight, best_profit, best_cvar = _columns(optima, "risk_weight", "expected_profit", "cvar")
    weights, sizes = np.union1d(weight, best_weight), np.unique(size)
    colours = colormaps["viridis"](np.linspace(0, 0.88, len(weights)))
    areas = np.linspace(3.5, 9, len(sizes)) ** 2 if len(sizes) > 1 else np.array([55.0])

    figure = Figure(figsize=(6.4, 4))
    figure.set_label(_CAPTION + _OPTIMA_CAPTION if len(best_weight) else _CAPTION)
    axes = figure.add_axes((0.115, 0.13, 0.69, 0.76))
    axes.scatter(
        -cvar,
        profit,
        s=areas[np.searchsorted(sizes, size)],
        c=colours[np.searchsorted(weights, weight)],
        alpha=0.55 if len(size) > 50 else 0.9,
        linewidths=0,
    )
    # Optima that share a risk weight belong to different models, and so to no single frontier.
    joined = len(np.unique(best_weight)) == len(best_weight)
    order = np.argsort(best_weight)
    axes.plot(
        -best_cvar[order], best_profit[order], "x-" if joined else "x", color="black", linewidth=0.7
    )
    _draw_axes(axes, -np.concatenate([cvar, best_cvar]))
    _draw_key(axes, weights, colours, sizes, areas, has_optima=len(best_weight) > 0)
    lines = literal(title, 68).splitlines()
    heads = [outline(line, dy=5.5 * (len(lines) - 1) - 11 * n) for n, line in enumerate(lines)]
    stamp(axes, heads, [(0.115, 0.945)], figure.transFigure)
    return figure


def _columns(table: pd.DataFrame, *names: str) -> Array:
    """The named columns of the complete rows, as (columns, rows)."""
    if table.empty:
        return np.empty((len(names), 0))
    values = np.array([table[name].to_numpy(float) for name in names])
    return values[:, np.isfinite(values).all(axis=0)]


def _draw_axes(axes: Axes, losses: Array) -> None:
    logarithmic = len(losses) > 0 and losses.min() > 0
    if logarithmic:
        axes.set_xscale("log")
        axes.set_xlim(losses.min() / 1.08, losses.max() * 1.08)
    axes.set_axis_off()
    axes.set_title("", y=1)  # A fixed place saves measuring the hidden ticks.
    left, right = axes.get_xlim()
    xs, ys = _round_values(left, right), _round_values(*axes.get_ylim())
    if logarithmic and right > 3 * left:
        ticks = LogLocator(subs=(1, 1.5, 2, 3, 5, 7), numticks=99).tick_values(left, right)
        xs = thin_out((x for x in ticks if left <= x <= right), (right / left) ** 0.12)
    along_x, along_y = axes.get_xaxis_transform(), axes.get_yaxis_transform()
    for lines, transform in (
        ([[(x, 0), (x, 1)] for x in xs], along_x),
        ([[(0, y), (1, y)] for y in ys], along_y),
    ):
        grid = LineCollection(lines, transform=transform, colors="0.87", linewidths=0.7, zorder=0)
        axes.add_collection(grid, autolim=False)
    stamp(axes, [outline(number(x, 5), 0.5, dy=-9) for x in xs], [(x, 0) for x in xs], along_x)
    stamp(axes, [outline(number(y, 5), 1, dx=-5) for y in ys], [(0, y) for y in ys], along_y)
    names = [
        outline(f"Loss in the tail, −CVaR{' (log scale)' if logarithmic else ''}", 0.5, dy=-25),
        outline("Expected profit", 0.5, dx=-43, angle=90),
    ]
    stamp(axes, names, [(0.5, 0), (0, 0.5)], axes.transAxes)


def _round_values(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [tick for tick in ticks if low <= tick <= high]


def _draw_key(
    axes: Axes, weights: Array, colours: Array, sizes: Array, areas: Array, *, has_optima: bool
) -> None:
    of_weights, of_sizes = (spaced(len(each), _KEY_ENTRIES) for each in (weights, sizes))
    entries = [(f"W = {weights[i]:.3g}", colours[i], 40) for i in of_weights]
    entries += [(f"S = {sizes[i]:.0f}", "0.55", areas[i]) for i in of_sizes]
    if not entries:
        return
    labels, faces, marker_areas = zip(*entries, strict=True)
    at = [(1.05, 0.97 - 0.068 * row) for row in range(len(labels) + has_optima)]
    where: dict[str, Any] = {"transform": axes.transAxes, "clip_on": False}
    x, y = np.transpose(at[: len(labels)])
    axes.scatter(x, y, marker_areas, color=faces, linewidths=0, **where)
    if has_optima:
        axes.plot(*at[-1], "x", color="black", **where)
        labels += ("optimum",)
    stamp(axes, [outline(label, dx=9) for label in labels], at, axes.transAxes)
