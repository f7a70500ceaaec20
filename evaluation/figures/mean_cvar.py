"""Portfolios in the plane of risk and return: figures 4 and 5 of Kaut (2021).

A sweep draws this figure once per set, so it avoids what makes matplotlib slow: axes, legends
and texts. Its marks lie directly on the figure.
"""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.scale import LogTransform
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import (
    Bbox,
    BboxTransformFrom,
    BboxTransformTo,
    IdentityTransform,
    Transform,
    blended_transform_factory,
)
from numpy.typing import ArrayLike, NDArray

from evaluation.figures.text import literal, number, outline, spaced, stamp, thin_out

Array = NDArray[np.float64]

_KEY_ENTRIES = 6
_DOT = Path.circle(radius=0.5)
_FRAME = Bbox.from_bounds(0.115, 0.13, 0.69, 0.76)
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
    frame = BboxTransformTo(_FRAME) + figure.transFigure
    data = _draw_axes(figure, frame, -np.append(cvar, best_cvar), np.append(profit, best_profit))
    faces = colours[np.searchsorted(weights, weight)]
    faces[:, 3] = 0.55 if len(size) > 50 else 0.9
    _draw_dots(figure, data, np.c_[-cvar, profit], areas[np.searchsorted(sizes, size)], faces)
    # Optima that share a risk weight belong to different models, and so to no single frontier.
    joined = len(np.unique(best_weight)) == len(best_weight)
    frontier = np.c_[-best_cvar, best_profit][np.argsort(best_weight)]
    _draw_crosses(figure, data, frontier, joined=joined)
    _draw_key(figure, frame, weights, colours, sizes, areas, has_optima=len(best_weight) > 0)
    lines = literal(title, 68).splitlines()
    heads = [outline(line, dy=5.5 * (len(lines) - 1) - 11 * n) for n, line in enumerate(lines)]
    stamp(figure, heads, [(0, 1.07)], frame)
    return figure


def _columns(table: pd.DataFrame, *names: str) -> Array:
    """Give the named columns of the complete rows, as (columns, rows)."""
    if table.empty:
        return np.empty((len(names), 0))
    values = np.array([table[name].to_numpy(float) for name in names])
    return values[:, np.isfinite(values).all(axis=0)]


def _draw_axes(figure: Figure, frame: Transform, losses: Array, profits: Array) -> Transform:
    """Draw the grid and its labels in `frame`, and give the transform from the data to the page."""
    logarithmic = len(losses) > 0 and losses.min() > 0
    left, right = (losses.min() / 1.08, losses.max() * 1.08) if logarithmic else _span(losses)
    bottom, top = _span(profits)
    xs, ys = _round_values(left, right), _round_values(bottom, top)
    if logarithmic and right > 3 * left:
        ticks = LogLocator(subs=(1, 1.5, 2, 3, 5, 7), numticks=99).tick_values(left, right)
        xs = thin_out((x for x in ticks if left <= x <= right), (right / left) ** 0.12)
    scale: Transform = IdentityTransform()
    if logarithmic:
        scale = blended_transform_factory(LogTransform(10), scale)
    data = scale + BboxTransformFrom(Bbox(scale.transform([(left, bottom), (right, top)]))) + frame
    lines = [[(x, bottom), (x, top)] for x in xs] + [[(left, y), (right, y)] for y in ys]
    figure.add_artist(
        LineCollection(lines, transform=data, colors="0.87", linewidths=0.7, zorder=0)
    )
    values = [outline(number(x, 5), 0.5, dy=-9) for x in xs]
    values += [outline(number(y, 5), 1, dx=-5) for y in ys]
    stamp(figure, values, [start for start, _ in lines], data)
    names = [
        outline(f"Loss in the tail, −CVaR{' (log scale)' if logarithmic else ''}", 0.5, dy=-25),
        outline("Expected profit", 0.5, dx=-43, angle=90),
    ]
    stamp(figure, names, [(0.5, 0), (0, 0.5)], frame)
    return data


def _span(values: Array) -> tuple[float, float]:
    """Give an axis's ends, with a margin, even if the values are all equal or there are none."""
    ends = (values.min(), values.max()) if len(values) else (0, 1)
    low, high = MaxNLocator().nonsingular(*ends)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _round_values(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [tick for tick in ticks if low <= tick <= high]


def _draw_dots(
    figure: Figure, transform: Transform, at: ArrayLike, areas: ArrayLike, faces: Array
) -> None:
    dots = PathCollection(
        [_DOT],
        areas,
        offsets=np.asarray(at),
        offset_transform=transform,
        transform=IdentityTransform(),
        facecolors=faces,
        linewidths=0,
    )
    figure.add_artist(dots)


def _draw_crosses(figure: Figure, transform: Transform, at: ArrayLike, *, joined: bool) -> None:
    x, y = np.transpose(at)
    line = Line2D(x, y, linewidth=0.7, color="black", marker="x", transform=transform)
    line.set_linestyle("-" if joined else "none")
    figure.add_artist(line)


def _draw_key(
    figure: Figure,
    frame: Transform,
    weights: Array,
    colours: Array,
    sizes: Array,
    areas: Array,
    *,
    has_optima: bool,
) -> None:
    of_weights, of_sizes = (spaced(len(each), _KEY_ENTRIES) for each in (weights, sizes))
    entries = [(f"W = {weights[i]:.3g}", colours[i], 40) for i in of_weights]
    entries += [(f"S = {sizes[i]:.0f}", (0.55, 0.55, 0.55, 1), areas[i]) for i in of_sizes]
    if not entries:
        return
    labels, faces, marker_areas = zip(*entries, strict=True)
    at = [(1.05, 0.97 - 0.068 * row) for row in range(len(labels) + has_optima)]
    _draw_dots(figure, frame, at[: len(labels)], marker_areas, np.array(faces))
    if has_optima:
        _draw_crosses(figure, frame, at[-1:], joined=False)
        labels += ("optimum",)
    stamp(figure, [outline(label, dx=9) for label in labels], at, frame)
