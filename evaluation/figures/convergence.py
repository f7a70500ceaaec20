"""How the error falls as the sets grow."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from evaluation.figures.layout import (
    WIDTH,
    SeriesStyle,
    error_limits,
    label_width,
    name_bottom,
    name_panel,
    panels,
)
from evaluation.figures.text import thin_out


def plot_error_by_size(summary: pd.DataFrame, styles: Sequence[SeriesStyle]) -> Figure:
    """Draw a panel per series: its median error and spread over seeds, before the others in grey.

    `summary` has a row per `series` and `size`, with `median_error`, `seed_low` and `seed_high`.
    """
    sizes = np.unique(summary["size"])
    ticks = thin_out(sizes, (sizes[-1] / sizes[0]) ** 0.24)
    curves = [summary[summary["series"] == style.name].sort_values("size") for style in styles]
    backdrop = [np.column_stack([np.log(c["size"]), c["median_error"]]) for c in curves]
    errors = summary[["median_error", "seed_high"]].to_numpy(float)
    limits = error_limits(errors[np.isfinite(errors)].max(initial=0))
    most_columns = min(int((WIDTH - 0.9) / (label_width(styles) + 0.15)), 4)
    figure, grid = panels(len(styles), most_columns, 1.35 if len(styles) > 4 else 2.2)
    for axes, style, curve in zip(grid, styles, curves, strict=True):
        x, low, high = np.log(curve["size"]), curve["seed_low"], curve["seed_high"]
        axes.add_collection(LineCollection(backdrop, colors="0.82", linewidths=0.7, zorder=1))
        axes.fill_between(x, low, high, color=style.colour, alpha=0.25, linewidth=0)
        axes.vlines(x, low, high, color=style.colour, linewidth=0.8)
        axes.plot(x, curve["median_error"], "o-", color=style.colour, markersize=4)
        axes.set(xlim=(np.log(sizes[0]) - 0.2, np.log(sizes[-1]) + 0.2), ylim=limits)
        axes.set_xticks(np.log(ticks), [str(size) for size in ticks])
        axes.grid(axis="y", linewidth=0.5)
        name_panel(axes, style.label)
    name_bottom(figure, "Size S (log scale)")
    figure.supylabel("Median discretization error", size=9, x=0.01)
    return figure
