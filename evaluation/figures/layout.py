"""What the comparisons of series share: colours, labels and panels with a row per series.

Every series is named beside its marks, so colour is never the only clue, and may repeat.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator, NullLocator

from evaluation.figures.text import literal, number

WIDTH = 8.0
"""The width of every figure, in inches. One width keeps text equally large in all of them."""
POINTS = 8.5
ROW_HEIGHT = 0.31
MOST_SERIES = 16
"""The most series that a figure is given, so that a row of panels fits on a page."""
_TALLEST, _NARROWEST = 10.5, 1.5  # inches of a figure, and of a panel

# Paul Tol's "muted" scheme, which is safe for colour-blind readers, and a dark grey.
_COLOURS = (
    *("#332288", "#CC6677", "#117733", "#DDCC77", "#88CCEE"),
    *("#882255", "#44AA99", "#999933", "#AA4499", "#666666"),
)


@dataclass(frozen=True)
class SeriesStyle:
    """How one series looks in every figure. `name` is its value in the tables."""

    name: str
    label: str
    colour: str


def style_series(ranked: Sequence[str], incomplete: Collection[str] = ()) -> list[SeriesStyle]:
    """Number and colour the series in their order, with a dagger for the incomplete ones."""
    return [
        SeriesStyle(
            name, literal(f"{place}. {_short(name)}{' †' * (name in incomplete)}", 26), colour
        )
        for place, (name, colour) in enumerate(zip(ranked, cycle(_COLOURS)), start=1)
    ]


def _short(name: str) -> str:
    """Drop the names of options whose value is a word: `swap (equal, 6h, order=2)`."""
    return re.sub(r"\b\w+=(?!(?:True|False|None)\b)(?=\d*[A-Za-z]+[,)])", "", name)


def label_width(styles: Sequence[SeriesStyle]) -> float:
    """Measure the widest label, in inches."""
    font = FontProperties(size=POINTS)
    lines = [line for style in styles for line in style.label.splitlines()]
    return max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines) / 72


def panels(
    count: int,
    most_columns: int,
    height: float,
    *,
    left: float = 0.8,
    right: float = 0.3,
    headroom: float = 0.45,
) -> tuple[Figure, list[Axes]]:
    """Lay out equal panels in a grid. Lengths are in inches.

    Fixed margins take half the time of a layout engine, which draws everything twice.
    """
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    gap, pitch = 0.22, headroom + height + 0.3
    width = (WIDTH - left - right + gap) / columns - gap
    total = rows * pitch + 0.3
    figure = Figure(figsize=(WIDTH, total))
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = left + column * (width + gap), total - row * pitch - headroom - height
        axes = figure.add_axes((x / WIDTH, y / total, width / WIDTH, height / total))
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.spines["bottom"].set_color("0.6")
        axes.tick_params(labelsize=POINTS, length=0, labelleft=column == 0, grid_color="0.9")
        axes.set_axisbelow(True)
        for axis, ticks in ((axes.xaxis, width / 0.4), (axes.yaxis, height / 0.27)):
            axis.set_major_locator(MaxNLocator(min(max(int(ticks), 2), 8), steps=[1, 2, 5, 10]))
            axis.set_major_formatter(lambda value, _: number(value))
    return figure, figure.axes


def room_for_panels(styles: Sequence[SeriesStyle]) -> int:
    """The number of panels with a row per series that fit on a printed page."""
    columns = max(int((WIDTH - label_width(styles) - 0.55) / _NARROWEST), 1)
    return columns * max(int(_TALLEST / (ROW_HEIGHT * max(len(styles), 4) + 0.75)), 1)


def row_panels(
    styles: Sequence[SeriesStyle],
    titles: Sequence[object],
    quantity: str,
    *,
    right: float = 0.3,
) -> tuple[Figure, list[Axes]]:
    """Lay out a panel per title, with series i at height i and `quantity` along the bottom."""
    left = label_width(styles) + 0.25
    most_columns = max(int((WIDTH - left - right) / _NARROWEST), 1)
    height = ROW_HEIGHT * max(len(styles), 2)
    figure, grid = panels(len(titles), most_columns, height, left=left, right=right)
    for axes, title in zip(grid, titles, strict=True):
        name_panel(axes, literal(title, max(int(13 * axes.bbox.width / figure.dpi), 22)))
        axes.set_ylim(len(styles) - 0.5, -0.5)
        axes.grid(axis="x")
        if axes.get_position().x0 == grid[0].get_position().x0:
            axes.set_yticks(range(len(styles)), [style.label for style in styles])
        else:
            axes.yaxis.set_major_locator(NullLocator())
    name_bottom(figure, quantity)
    return figure, grid


def name_panel(axes: Axes, label: str) -> None:
    axes.set_title(label, fontsize=POINTS, loc="left", y=1)


def name_points(axes: Axes, points: Sequence[tuple[SeriesStyle, float, float]]) -> None:
    """Label each series' point (x, y) to the right of the panel, whose limits must be final.

    The labels stand in a column in order of y, so they never overlap, however close the points.
    """
    to_panel = axes.transScale + axes.transLimits
    for place, (style, *point) in enumerate(sorted(points, key=lambda each: each[2])):
        (x, y), height = to_panel.transform(point), (place + 0.5) / len(points)
        leader = [x, 1, 1.06], [y, y, height]
        axes.plot(*leader, transform=axes.transAxes, color=style.colour, lw=0.6, clip_on=False)
        axes.text(1.07, height, style.label, transform=axes.transAxes, va="center", size=POINTS)


def name_bottom(figure: Figure, quantity: str) -> None:
    """Name the horizontal axis that all panels share."""
    left = figure.axes[0].get_position().x0
    right = max(axes.get_position().x1 for axes in figure.axes)
    figure.text((left + right) / 2, 0.14 / figure.get_figheight(), quantity, ha="center", size=9)


def error_limits(largest: float) -> tuple[float, float]:
    """Span errors from zero, with room for marks at both ends, even if all of them are zero."""
    span = largest if largest > 0 else 1
    return -0.03 * span, 1.05 * span
