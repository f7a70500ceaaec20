"""What figures share: labels from users' text, colours, and panels with a row per series.

Every series is named beside its marks, so colour is never the only clue, and may repeat.

A figure that is drawn thousands of times stamps labels as cached outlines: matplotlib lays out
each text and builds each tick anew, which is most of a small figure's cost.
"""

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import Affine2D, IdentityTransform, Transform

_POINTS = 9
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(text: object, width: int = 32, lines: int = 2) -> str:
    """Wrap text and escape it, so that matplotlib shows it and never reads it as mathematics.

    Text that is too long loses its middle: series often differ only in their last option.
    """
    flat = " ".join(str(text).split())
    room = width * lines
    if len(flat) > room:
        flat = f"{flat[: room // 2 - 1]}…{flat[-(room // 2) :]}"
    wrapped = textwrap.wrap(flat, width)
    if len(wrapped) > lines:
        wrapped = [flat[start : start + width] for start in range(0, len(flat), width)]
    return "\n".join(wrapped).replace("$", r"\$")


def number(value: float, digits: int = 3) -> str:
    """Write a value to a few significant digits, or as a dash if it is missing."""
    if math.isnan(value):
        return "–"
    text = f"{value:,.0f}" if 10**digits - 1 < abs(value) < 1e12 else f"{value + 0:.{digits}g}"
    if "e" in text:
        head, power = text.split("e")
        raised = str(int(power)).translate(_RAISED)
        text = f"{Decimal(text):f}" if -7 < int(power) < 0 else f"{head}×10{raised}"
    return f"−{text[1:]}" if value < 0 else text


def score(value: float, unit: str = "") -> str:
    """Write an error or a statistic of decisions, which only an infeasible one makes infinite."""
    if math.isinf(value):
        return "infeasible"
    return percent(value / 100) if unit == "%" else number(value)


def percent(share: float) -> str:
    """Write a share as a percentage of at most four decimals, or as a dash if it is missing."""
    if 0 < abs(share) < 1e-6:
        return "<0.0001%" if share > 0 else ">−0.0001%"
    return "–" if math.isnan(share) else f"{number(round(100 * share, 4))}%"


def duration(seconds: float) -> str:
    """Write a time in milliseconds or seconds, or as a dash if it is missing."""
    if math.isnan(seconds):
        return "–"
    return f"{number(1000 * seconds)} ms" if seconds < 0.9995 else f"{number(seconds)} s"


def spaced(count: int, most: int) -> list[int]:
    """Choose at most `most` evenly spaced positions among `count`, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def thin_out(ticks: Iterable[float], ratio: float) -> list[float]:
    """Keep the ascending ticks of a log axis that are at least `ratio` times the last one kept."""
    kept: list[float] = []
    for tick in ticks:
        if not kept or tick >= ratio * kept[-1]:
            kept.append(tick)
    return kept


@lru_cache(maxsize=1024)
def outline(text: str, align: float = 0, dx: float = 0, dy: float = 0, angle: float = 0) -> Path:
    """Shape a label around the origin, then shift it by (dx, dy) points.

    `align` is the part of its width that lies before the origin: 0, 0.5 or 1.
    """
    path = TextPath((0, 0), text, size=_POINTS)
    width = np.asarray(path.vertices)[:, 0].max()
    placed = Affine2D().translate(-align * width, -0.36 * _POINTS).rotate_deg(angle)
    return path.transformed(placed.translate(dx, dy))


def stamp(
    axes: Axes, outlines: Sequence[Path], at: Sequence[tuple[float, float]], transform: Transform
) -> None:
    """Draw each outline at its point, which `transform` maps to the page."""
    labels = PathCollection(
        outlines,
        sizes=[1],
        offsets=at,
        offset_transform=transform,
        transform=IdentityTransform(),
        facecolors="black",
        linewidths=0,
        clip_on=False,
        snap=False,
    )
    axes.add_collection(labels, autolim=False)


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
