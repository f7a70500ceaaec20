"""The figures that compare series: by size, fold and time, in pairs, and by their distributions.

An infeasible decision has an infinite error. Quartiles count it as the worst: a bar that ends among
such decisions runs off the axis, and a median among them is a cross at its end.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator
from numpy.typing import NDArray

from evaluation.figures.layout import (
    POINTS,
    ROW_HEIGHT,
    SeriesStyle,
    duration,
    error_limits,
    label_width,
    literal,
    name_bottom,
    name_panel,
    name_points,
    number,
    panels,
    percent,
    row_panels,
    score,
    thin_out,
)

Array = NDArray[np.float64]

_WIDEST_LINEAR_RATIO = 30
_MOST_DECADES = 5
_SIZE = "Scenarios in the set, S (log scale)"
_FEWEST_FOR_A_SHAPE = 12


def plot_violins(
    errors: "pd.Series[float]", styles: Sequence[SeriesStyle], quantity: str
) -> Figure:
    """Draw a violin per series, with its quartile box and median, as in Kaut (2021).

    `errors` is indexed by the series' names. The axis is logarithmic where long tails would squeeze
    the boxes. Errors too few to have a shape are a stroke each.
    """
    samples = _errors_by_row(errors, styles)
    largest = _largest_finite(list(samples.values()))
    threshold = _log_threshold(np.array([largest, *map(np.median, samples.values())]))
    figure, (axes,) = row_panels(styles, [""], "", right=0.85)
    name_bottom(figure, f"{quantity.capitalize()} {_scale(axes, threshold, largest, 'x')}")
    margin = axes.get_yaxis_transform()
    axes.text(1.02, 1.02, "median", transform=axes.transAxes, size=POINTS, color="0.35")
    for row, sample in samples.items():
        _draw_violin(axes, row, sample[np.isfinite(sample)], styles[row].colour)
        axes.text(1.02, row, score(np.median(sample)), transform=margin, va="center", size=POINTS)
    _draw_boxes(axes, samples, ["0.15"] * len(styles), thickness=4)
    return figure


def plot_split(
    errors: Mapping[str, "pd.Series[float]"],
    styles: Sequence[SeriesStyle],
    quantity: str,
    *,
    own_scales: bool = False,
) -> Figure:
    """Draw each series' quartile box and median, in panels that share a scale unless `own_scales`.

    `errors` holds each panel's errors by its title, indexed by the series' names.
    """
    figure, grid = row_panels(styles, list(errors), quantity.capitalize())
    samples = [_errors_by_row(panel, styles) for panel in errors.values()]
    limits = [_largest_finite([_quartiles(each) for each in panel.values()]) for panel in samples]
    for axes, panel, limit in zip(grid, samples, limits, strict=True):
        axes.set_xlim(error_limits(limit if own_scales else max(limits)))
        _draw_boxes(axes, panel, [style.colour for style in styles], thickness=9)
    return figure


def _errors_by_row(errors: "pd.Series[float]", styles: Sequence[SeriesStyle]) -> dict[int, Array]:
    values, found = np.asarray(errors, np.float64), errors.groupby(level=0).indices
    return {row: values.take(found[s.name]) for row, s in enumerate(styles) if s.name in found}


def _quartiles(errors: Array) -> Array:
    """The three quartiles. Plain `np.quantile` would turn an infinite error into NaN."""
    shares = [0.25, 0.5, 0.75]
    quartiles = np.quantile(np.minimum(errors, _largest_finite([errors])), shares)
    return np.where(np.isinf(np.quantile(errors, shares, method="higher")), np.inf, quartiles)


def _largest_finite(samples: Sequence[Array]) -> float:
    errors = np.concatenate(samples)
    return float(errors[np.isfinite(errors)].max(initial=0))


def _draw_violin(axes: Axes, row: int, errors: Array, colour: str) -> None:
    if len(np.unique(errors)) < _FEWEST_FOR_A_SHAPE:
        axes.scatter(errors, np.full(len(errors), row), 130, colour, marker="|", linewidths=1.6)
        return
    scale = axes.xaxis.get_transform()  # the density is of what the axis shows
    errors = scale.transform(errors)
    low, high = errors.min(), errors.max()
    at = np.linspace(low, high, 200)
    # Silverman's rule, on the quartiles where they differ: a long tail inflates the deviation.
    spread = np.ptp(np.quantile(errors, [0.25, 0.75])) / 1.34 or errors.std()
    bandwidth = max(0.9 * spread * len(errors) ** -0.2, (high - low) / len(at))
    density = np.exp(-0.5 * ((at[:, None] - errors) / bandwidth) ** 2).sum(axis=1)
    half = 0.44 * density / density.max()
    x = scale.inverted().transform(at)
    axes.fill_between(x, row - half, row + half, color=colour, alpha=0.75, linewidth=0.7)


def _draw_boxes(
    axes: Axes, samples: dict[int, Array], colours: Sequence[str], thickness: float
) -> None:
    rows, end = np.array(list(samples)), axes.get_xlim()[1]
    quartiles = np.transpose([_quartiles(errors) for errors in samples.values()])
    low, median, high = np.where(np.isinf(quartiles), end, quartiles)
    feasible = np.isfinite(quartiles[1])
    axes.plot(
        median[~feasible], rows[~feasible], "X", color="0.15", mec="white", ms=9, clip_on=False
    )
    # The quartiles of two or three errors would be made up by interpolation.
    low, high = np.where([len(each) > 3 for each in samples.values()], [low, high], median)
    axes.hlines(rows, low, high, colors=[colours[row] for row in rows], linewidth=thickness)
    axes.scatter(
        median[feasible],
        rows[feasible],
        s=22,
        color="white",
        edgecolors="0.15",
        linewidths=0.8,
        zorder=3,
    )


def plot_error_by_size(
    summary: pd.DataFrame,
    styles: Sequence[SeriesStyle],
    quantity: str,
    references: Mapping[str, float],
) -> Figure:
    """Draw the series' errors against size in one panel, with a level line per reference.

    `summary` has a row per `series` and `size` with its `error`, and
    `references` holds errors by their labels.
    """
    levels = [SeriesStyle(name, name, "0.15") for name in references]
    right = label_width([*styles, *levels]) + 0.6
    height = max(ROW_HEIGHT * (len(styles) + len(levels)), 2.3)
    figure, (axes,) = panels(1, 1, height, left=0.9, right=right, headroom=0.1)
    summary = summary[summary["series"].isin([style.name for style in styles])]
    errors = np.append(summary["error"].to_numpy(float), list(references.values()))
    scale = _scale(axes, _log_threshold(errors), _largest_finite([errors]))
    _mark_sizes(axes, np.unique(summary["size"]))
    top, ends = axes.get_ylim()[1], []
    for place, (style, marker) in enumerate(zip(styles, cycle("osD^vP"))):
        curve = summary[summary["series"] == style.name].sort_values("size")
        x, y = np.log(curve["size"].to_numpy(float)), curve["error"].to_numpy(float)
        axes.plot(x, y, marker=marker, color=style.colour, ms=5, zorder=3 - place / len(styles))
        axes.plot(x[np.isinf(y)], [top] * np.isinf(y).sum(), "x", color=style.colour, clip_on=False)
        ends.append((style, x[-1], min(y[-1], top)))
    for style, dashes in zip(levels, cycle(["--", ":"])):
        axes.axhline(references[style.name], color=style.colour, linestyle=dashes, linewidth=1)
        ends.append((style, axes.get_xlim()[1], references[style.name]))
    name_points(axes, ends)
    name_bottom(figure, _SIZE)
    axes.set_ylabel(f"{literal(quantity, 36)}\n{scale}".strip(), size=9)
    return figure


def plot_differences(pairs: pd.DataFrame, styles: Sequence[SeriesStyle], quantity: str) -> Figure:
    """Draw each `series` at its `difference`, with a bar from `low` to `high` and a line at zero.

    The dot is hollow unless the interval leaves out zero.
    """
    figure, (axes,) = row_panels(styles, [""], quantity)
    table = pairs.set_index("series").reindex([style.name for style in styles])
    table = table[["difference", "low", "high"]].replace([np.inf, -np.inf], np.nan)
    rows, colours = np.arange(len(styles)), [style.colour for style in styles]
    faces = np.where((table["low"] > 0) | (table["high"] < 0), colours, "white")
    axes.axvline(0, color="0.15", linewidth=0.8)
    axes.hlines(rows, table["low"], table["high"], colors=colours, linewidth=2)
    axes.scatter(table["difference"], rows, 36, list(faces), edgecolors=colours, zorder=3)
    return figure


def plot_error_by_fold(
    summaries: Mapping[str, pd.DataFrame], styles: Sequence[SeriesStyle], quantity: str
) -> Figure:
    """Draw a line per series through its median error in each fold, in panels of their own scale.

    `summaries` holds a table for each panel, by its title, with a row per `series` and `fold` and
    their `median_error`. A missing fold breaks the line, and an infinite median is a cross on top.
    """
    height, right = max(ROW_HEIGHT * len(styles), 2), label_width(styles) + 0.6
    figure, grid = panels(len(summaries), 1, height, left=0.9, right=right, headroom=0.3)
    folds = np.arange(max(summary["fold"].max() for summary in summaries.values()) + 1)
    for axes, (title, summary) in zip(grid, summaries.items(), strict=True):
        drawn = summary.loc[summary["series"].isin([s.name for s in styles]), "median_error"]
        errors = drawn.to_numpy(float)
        scale = _scale(axes, _log_threshold(errors), _largest_finite([errors]))
        axes.set_ylabel(scale, size=POINTS, color="0.35")
        axes.set_xlim(-0.5, folds[-1] + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(12, steps=[1, 2, 5, 10], integer=True))
        name_panel(axes, literal(title, 70, lines=1))
        table = summary.pivot(index="fold", columns="series", values="median_error").reindex(folds)
        top, ends = axes.get_ylim()[1], []
        for place, style in enumerate(styles):
            if style.name not in table:
                continue
            medians = table[style.name].to_numpy(float)
            size, layer = 4 if len(folds) <= 20 else 2.5, 3 - place / len(styles)
            axes.plot(folds, medians, "o-", color=style.colour, lw=1.3, ms=size, zorder=layer)
            infeasible = folds[np.isinf(medians)]
            axes.plot(infeasible, [top] * len(infeasible), "x", color=style.colour, clip_on=False)
            ends.append((style, folds[-1], min(medians[~np.isnan(medians)][-1], top)))
        name_points(axes, ends)
    name_bottom(figure, "Fold")
    figure.supylabel(f"Median {quantity}", size=9, x=0.005)
    return figure


def _log_threshold(errors: Array) -> float | None:
    """The power of ten above which an axis is logarithmic, or None if a linear one will do."""
    positive = errors[(errors > 0) & np.isfinite(errors)]
    if not len(positive) or positive.max() <= _WIDEST_LINEAR_RATIO * positive.min():
        return None
    # A solver's rounding noise must not stretch the axis over a dozen empty decades.
    smallest = max(positive.min(), positive.max() / 10 ** (_MOST_DECADES - 1))
    return 10.0 ** math.floor(math.log10(smallest))


def _mark_sizes(axes: Axes, sizes: Array) -> None:
    """Mark an axis of log(size), with as many of the sizes as have room."""
    ticks = thin_out(sizes, (sizes[-1] / sizes[0]) ** 0.08)
    axes.set_xlim(np.log(sizes[0]) - 0.2, np.log(sizes[-1]) + 0.2)
    axes.set_xticks(np.log(ticks), [f"{size:,}" for size in ticks])


def _scale(
    axes: Axes, threshold: float | None, largest: float, along: Literal["x", "y"] = "y"
) -> str:
    """Set an axis of errors, and return what its name must add, if anything.

    The axis is linear below `threshold`, since an error may be exactly zero.
    """
    axis, set_scale = (
        (axes.xaxis, axes.set_xscale) if along == "x" else (axes.yaxis, axes.set_yscale)
    )
    axis.grid(visible=True, linewidth=0.5)
    write: Callable[[float], str] = number
    if largest >= 1e5:  # as "100 M", or the ticks would run into the axis's name
        write = EngFormatter()
        axis.set_major_formatter(write)
    if not threshold:
        axes.set(**{f"{along}lim": error_limits(largest)})
        return ""
    set_scale("symlog", linthresh=threshold, linscale=0.7)
    decades = math.floor(math.log10(1.5 * largest / threshold))
    ticks = [0, *(threshold * 10**power for power in range(decades + 1))]
    axis.set_ticks(ticks, [write(tick) for tick in ticks])
    axis.set_minor_locator(NullLocator())
    axes.set(**{f"{along}lim": (-0.2 * threshold, 1.5 * largest)})
    return f"(log scale above {write(threshold)})"


def plot_error_against_time(
    ranking: pd.DataFrame, styles: Sequence[SeriesStyle], quantity: str
) -> Figure:
    """Draw each `series` at its `mean_seconds` and `median_error`, which must be finite."""
    by_name = {style.name: style for style in styles}
    height = max(ROW_HEIGHT * len(ranking), 3)
    figure, (axes,) = panels(1, 1, height, right=label_width(styles) + 0.6, headroom=0.2)
    positions = ranking["mean_seconds"].clip(lower=1e-6).map(math.log10)
    _mark_times(axes, positions)
    axes.set_ylim(error_limits(ranking["median_error"].max()))
    axes.grid(axis="x")
    shown = [by_name[name] for name in ranking["series"]]
    points = list(zip(shown, positions, ranking["median_error"], strict=True))
    for style, x, error in points:
        axes.plot(x, error, "o", color=style.colour, markersize=8, mec="white", zorder=3)
    name_points(axes, points)
    axes.set_ylabel(literal(f"Median {quantity}", 44), size=9)
    name_bottom(figure, "Mean time to select a set (log scale)")
    return figure


def _mark_times(axes: Axes, positions: "pd.Series[float]") -> None:
    """Mark as many powers of ten as fit on an axis of log10(seconds)."""
    low, high = math.floor(positions.min()), math.ceil(positions.max())
    inches = axes.bbox.width / axes.figure.dpi
    powers = range(low, high + 1, math.ceil((high - low + 1) * 0.55 / inches))
    axes.set_xticks(powers, [duration(10.0**power) for power in powers])
    padding = 0.08 * max(high - low, 1)
    axes.set_xlim(low - padding, high + padding)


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
