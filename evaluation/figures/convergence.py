"""How the error falls as the sets grow."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from evaluation.figures.layout import (
    WIDTH,
    SeriesStyle,
    error_limits,
    label_width,
    name_bottom,
    name_panel,
    panels,
)
from evaluation.figures.text import ERROR, number, thin_out

_WIDEST_LINEAR_RATIO = 30
_MOST_DECADES = 5


def plot_error_by_size(
    summary: pd.DataFrame, styles: Sequence[SeriesStyle], quantity: str = ERROR
) -> Figure:
    """Draw a panel per series: its median error and spread over seeds, before the others in grey.

    `summary` has a row per `series` and `size`, with `median_error`, `seed_low` and `seed_high`.
    An infinite median is a cross at the top, and an infinite spread runs off the axis.
    """
    sizes = np.unique(summary["size"])
    ticks = thin_out(sizes, (sizes[-1] / sizes[0]) ** 0.24)
    curves = [summary[summary["series"] == style.name].sort_values("size") for style in styles]
    backdrop = [np.column_stack([np.log(c["size"]), c["median_error"]]) for c in curves]
    errors = summary[["median_error", "seed_high"]].to_numpy(float)
    largest = errors[np.isfinite(errors)].max(initial=0)
    threshold = _log_threshold(summary["median_error"])
    most_columns = min(int((WIDTH - 1) / (label_width(styles) + 0.15)), 4)
    figure, grid = panels(len(styles), most_columns, 1.35 if len(styles) > 4 else 2.2, left=0.9)
    for axes, style, curve in zip(grid, styles, curves, strict=True):
        if threshold:
            _scale_logarithmically(axes, threshold, largest)
        else:
            axes.set_ylim(error_limits(largest))
        x, top = np.log(curve["size"].to_numpy(float)), axes.get_ylim()[1]
        low, high = curve["seed_low"].clip(upper=top), curve["seed_high"].clip(upper=top)
        axes.add_collection(LineCollection(backdrop, colors="0.82", linewidths=0.7, zorder=1))
        axes.fill_between(x, low, high, color=style.colour, alpha=0.25, linewidth=0)
        axes.vlines(x, low, high, color=style.colour, linewidth=0.8)
        axes.plot(x, curve["median_error"], "o-", color=style.colour, markersize=4)
        infeasible = x[np.isinf(curve["median_error"])]
        axes.plot(infeasible, [top] * len(infeasible), "x", color="0.15", clip_on=False)
        axes.set_xlim(np.log(sizes[0]) - 0.2, np.log(sizes[-1]) + 0.2)
        axes.set_xticks(np.log(ticks), [str(size) for size in ticks])
        axes.grid(axis="y", linewidth=0.5)
        name_panel(axes, style.label)
    name_bottom(figure, "Size S (log scale)")
    scale = f"\n(log scale above {number(threshold)})" if threshold else ""
    figure.supylabel(f"Median {quantity}{scale}", size=9, x=0.005, multialignment="center")
    return figure


def _log_threshold(medians: "pd.Series[float]") -> float | None:
    """Give the power of ten above which the axis is logarithmic, or None if linear will do."""
    positive = medians[medians.between(0, math.inf, inclusive="neither")]
    if not positive.max() > _WIDEST_LINEAR_RATIO * positive.min():
        return None
    # A solver's rounding noise must not stretch the axis over a dozen empty decades.
    smallest = max(positive.min(), positive.max() / 10 ** (_MOST_DECADES - 1))
    return 10.0 ** math.floor(math.log10(smallest))


def _scale_logarithmically(axes: Axes, threshold: float, largest: float) -> None:
    """Keep a linear stretch below `threshold`, since an error may be exactly zero."""
    axes.set_yscale("symlog", linthresh=threshold, linscale=0.7)
    decades = math.floor(math.log10(1.5 * largest / threshold))
    ticks = [0, *(threshold * 10**power for power in range(decades + 1))]
    axes.set_yticks(ticks, [number(tick) for tick in ticks])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(-0.2 * threshold, 1.5 * largest)
