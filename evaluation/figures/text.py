"""Users' text and numbers, made fit to be labels.

A figure that is drawn thousands of times stamps them as cached outlines: matplotlib lays out each
text and builds each tick anew, which is most of a small figure's cost.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.textpath import TextPath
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
