"""Labels drawn as cached outlines, for a figure that is drawn thousands of times.

Matplotlib lays out each text and builds each tick anew, which is most of a small figure's cost.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D, IdentityTransform, Transform

_POINTS = 9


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
