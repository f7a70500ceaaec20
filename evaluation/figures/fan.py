"""A fan chart: the latest rows, then the scenarios over bands of the history's paths."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from evaluation.figures.layout import POINTS, WIDTH, literal, name_panel, number
from methods.arrays import Matrix, Vector
from methods.tree import MEANINGS, Tree

_MOST_PANELS, _MOST_PATHS = 12, 300
_PAST, _SCENARIO = "0.1", "#332288"
_BANDS = {0.9: "#DCEBF5", 0.5: "#A9CFE8"}


def plot_fan(tree: Tree, recent: Matrix | None = None, paths: Tree | None = None) -> Figure:
    """Draw the tree's paths, in a panel for each of its first columns.

    `recent` is (steps, columns), and ends with the root's last step. By default it is the root.
    The bands are of `paths`, the fan of the history, or else of the tree itself.
    """
    past = tree.values[0] if recent is None else recent
    count = min(len(tree.columns), _MOST_PANELS)
    across = 1 if count <= 2 else 2 if count <= 8 else 3
    down = math.ceil(count / across)
    figure = Figure(figsize=(WIDTH, 1.1 + down * (1.7 if down > 1 else 3)), layout="constrained")
    before, after = _positions(tree, len(past))
    likeliest = np.argsort(-tree.probabilities[tree.paths[:, -1]], kind="stable")[:_MOST_PATHS]
    for column in range(count):
        axes = figure.add_subplot(down, across, column + 1)
        joined = np.append(before[-1], after)
        _draw_bands(axes, joined, *_courses(paths or tree, column))
        courses, shares = _courses(tree, column)
        _draw_scenarios(axes, joined, courses[likeliest], shares[likeliest])
        axes.plot(before, past[:, column], color=_PAST, linewidth=1.2)
        axes.axvline(before[-1], color="0.6", linewidth=0.8, linestyle=":")
        name_panel(axes, literal(tree.columns[column], 90 // across, 1))
        _style(axes, times=tree.times, ticks=9 - 2 * across)
    title = f"{len(tree.paths):,} scenario{'s' * (len(tree.paths) > 1)}. {MEANINGS[tree.kind]}"
    if len(tree.paths) > _MOST_PATHS:
        title += f"\nThe likeliest {_MOST_PATHS} are drawn."
    if count < len(tree.columns):
        title += f"\nThese are the first {count} of {len(tree.columns):,} columns."
    figure.suptitle(title, fontsize=10)
    _add_legend(figure, "the history's paths" if paths else "the scenarios")
    return figure


def _positions(tree: Tree, past: int) -> tuple[Vector, Vector]:
    """The places on the axis of the recent steps, and of those to come."""
    is_ahead = (tree.steps["stage"] > 0).to_numpy()
    if tree.times is None:
        return np.arange(1.0 - past, 1), np.arange(1.0, is_ahead.sum() + 1)
    days = date2num(tree.steps["time"].to_numpy("M8[s]"))
    step = (days[-1] - days[0]) / (len(days) - 1)
    return days[~is_ahead][-1] + step * np.arange(1 - past, 1), days[is_ahead]


def _courses(tree: Tree, column: int) -> tuple[Matrix, Vector]:
    """A column on each path, from the root's last step on, and the paths' probabilities."""
    ahead = tree.path_values(tree.paths, column)
    courses = np.insert(ahead, 0, tree.values[0, -1, column], axis=1)
    return courses, tree.probabilities[tree.paths[:, -1]]


def _draw_bands(axes: Axes, places: Vector, courses: Matrix, shares: Vector) -> None:
    for share, colour in _BANDS.items():
        levels = [(1 - share) / 2, (1 + share) / 2]
        low, high = np.quantile(courses, levels, axis=0, weights=shares, method="inverted_cdf")
        axes.fill_between(places, low, high, color=colour, linewidth=0)


def _draw_scenarios(axes: Axes, places: Vector, courses: Matrix, shares: Vector) -> None:
    lines = [np.column_stack([places, course]) for course in courses]
    widths = (0.3 + 1.3 * shares / shares.max()) * min(1, 5 / math.sqrt(len(lines)))
    alpha = 0.8 if len(lines) <= 30 else 0.4
    axes.add_collection(LineCollection(lines, colors=_SCENARIO, linewidths=widths, alpha=alpha))


def _style(axes: Axes, *, times: Any, ticks: int) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("0.6")
    axes.tick_params(labelsize=POINTS, length=2, color="0.6")
    axes.margins(x=0.01)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 6))
    if times is not None:
        locator = AutoDateLocator(times.tz, minticks=2, maxticks=ticks + 2)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, times.tz))
        axes.xaxis.get_offset_text().set_fontsize(POINTS - 1)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
        axes.set_xlabel("steps from the present", fontsize=POINTS)


def _add_legend(figure: Figure, banded: str) -> None:
    marks: list[Any] = [
        Line2D([], [], color=_PAST, label="latest rows"),
        Line2D([], [], color=_SCENARIO, label="scenarios, wider if likelier"),
        *(Patch(color=colour, label=f"{x:.0%} of {banded}") for x, colour in _BANDS.items()),
    ]
    figure.legend(handles=marks, loc="outside lower center", ncols=4, frameon=False, fontsize=8)
