"""Rank histograms: where among the scenarios the real outcomes fell."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evaluation.figures.layout import SeriesStyle, name_bottom, name_panel, panels
from evaluation.figures.text import percent


def plot_ranks(shares: pd.DataFrame, styles: Sequence[SeriesStyle]) -> Figure:
    """Draw a histogram for each series. `shares` has a row for each, and a column for each bin."""
    figure, grid = panels(len(styles), 4, 1.0)
    bins = shares.shape[1]
    for axes, style in zip(grid, styles, strict=True):
        name_panel(axes, style.label)
        middles = (np.arange(bins) + 0.5) / bins
        axes.bar(middles, shares.loc[style.name], 0.9 / bins, color=style.colour)
        axes.axhline(1 / bins, color="0.15", lw=0.8, ls="--")
        axes.set(xlim=(0, 1), ylim=(0, 1.1 * shares.to_numpy().max()))
        axes.set_xticks([0.1, 0.9], ["low", "high"])
        axes.yaxis.set_major_formatter(lambda share, _: percent(share))
    name_bottom(figure, "Rank of the real outcome among the scenarios")
    return figure
