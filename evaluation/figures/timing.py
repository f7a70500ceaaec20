"""What each series costs in time, and what the time buys."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from evaluation.figures.layout import (
    POINTS,
    ROW_HEIGHT,
    SeriesStyle,
    error_limits,
    label_width,
    name_bottom,
    name_points,
    panels,
    row_panels,
)
from evaluation.figures.text import duration, literal

_QUANTITY = "Mean time to select a set (log scale)"
_SHORTEST = 1e-6


def plot_times(sets: Mapping[str, pd.DataFrame], styles: Sequence[SeriesStyle]) -> Figure:
    """Draw the mean `seconds` by `series` and `size`: figure 1 of Kaut (2021).

    `sets` holds a table for each panel, by its title.
    """
    table = pd.concat([each.assign(panel=n) for n, each in enumerate(sets.values())])
    means = table.groupby(["panel", "series", "size"])["seconds"].mean().reset_index()
    means["x"] = _position(means["seconds"])
    means["row"] = means["series"].map({style.name: row for row, style in enumerate(styles)})
    sizes = np.unique(means["size"])
    diameters = np.linspace(3.5, 13, len(sizes)) if len(sizes) > 1 else np.array([7.0])
    figure, grid = row_panels(styles, list(sets), _QUANTITY, right=0.95, narrowest=4)
    for axes, (_, panel) in zip(grid, means.groupby("panel"), strict=True):
        axes.scatter(
            panel["x"],
            panel["row"],
            s=diameters[np.searchsorted(sizes, panel["size"])] ** 2,
            facecolors="none",
            edgecolors=[styles[row].colour for row in panel["row"]],
            linewidths=1.1,
        )
        _mark_times(axes, means["x"])
    shown = range(0, len(sizes), math.ceil(len(sizes) / max(len(styles), 4)))
    figure.legend(
        [Line2D([], [], ls="", marker="o", ms=diameters[i], mfc="none", c="0.3") for i in shown],
        [f"S = {sizes[i]}" for i in shown],
        loc="center right",
        frameon=False,
        fontsize=POINTS,
        labelspacing=1,
        handletextpad=0.2,
        borderpad=0,
    )
    return figure


def plot_error_against_time(
    ranking: pd.DataFrame, styles: Sequence[SeriesStyle], quantity: str
) -> Figure:
    """Draw each `series` at its `mean_seconds` and `median_error`, which must be finite."""
    by_name = {style.name: style for style in styles}
    height = max(ROW_HEIGHT * len(ranking), 3)
    figure, (axes,) = panels(1, 1, height, right=label_width(styles) + 0.6, headroom=0.2)
    positions = _position(ranking["mean_seconds"])
    _mark_times(axes, positions)
    axes.set_ylim(error_limits(ranking["median_error"].max()))
    axes.grid(axis="x")
    shown = [by_name[name] for name in ranking["series"]]
    points = list(zip(shown, positions, ranking["median_error"], strict=True))
    for style, x, error in points:
        axes.plot(x, error, "o", color=style.colour, markersize=8, mec="white", zorder=3)
    name_points(axes, points)
    axes.set_ylabel(literal(f"Median {quantity}", 44), size=9)
    name_bottom(figure, _QUANTITY)
    return figure


def _position(seconds: "pd.Series[float]") -> "pd.Series[float]":
    return seconds.clip(lower=_SHORTEST).map(math.log10)


def _mark_times(axes: Axes, positions: "pd.Series[float]") -> None:
    """Mark as many powers of ten as fit on an axis of log10(seconds)."""
    low, high = math.floor(positions.min()), math.ceil(positions.max())
    inches = axes.bbox.width / axes.figure.dpi
    powers = range(low, high + 1, math.ceil((high - low + 1) * 0.55 / inches))
    axes.set_xticks(powers, [duration(10.0**power) for power in powers])
    padding = 0.08 * max(high - low, 1)
    axes.set_xlim(low - padding, high + padding)
