"""Decisions of the energy problem: what they cost, what they build, and the load that they lose.

A sweep draws this figure once per set, so it avoids layout engines, legends and ticks.
"""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evaluation.figures.layout import literal, number, outline, spaced, stamp
from methods.arrays import Indices, Matrix, Vector

_CAPACITIES = {
    "Solar": "solar_capacity",
    "Onshore wind": "wind_onshore_capacity",
    "Offshore wind": "wind_offshore_capacity",
    "CCGT": "ccgt_capacity",
    "OCGT": "ocgt_capacity",
    "Battery": "battery_capacity",
}
_METRICS = *_CAPACITIES.values(), "lost_load"
_LEFT, _WIDTH, _ROW, _AXIS = 0.17, 0.7, 0.062, 0.105
_KEY_ENTRIES = 6
_CAPTION = (
    "Each dot is a decision, and its colour is the set's size S. The "
    "numbers on the right are medians at the largest size."
)
_OPTIMA_CAPTION = " Black bars mark the true optimum."


def plot_capacities(results: pd.DataFrame, optima: pd.DataFrame, title: str) -> Figure:
    """Plot each decision's cost gap, capacities and lost load, beside those of the true optima.

    Both tables have the energy problem's metrics, and `results` also `size` and `out_of_sample`.
    `optima` has `optimum`, or is empty. Any other column in both tells variants apart.
    """
    sizes, size_of, colours = colour_sizes(results)
    cost_name, costs, cost_unit = cost_panel(results, optima, "EUR a day")
    built, best_built = (columns_of(table, *_CAPACITIES.values()) for table in (results, optima))
    lost, best_lost = (100 * columns_of(table, "lost_load") for table in (results, optima))
    panels = (
        ([cost_name], costs[None], np.empty((1, 0)), cost_unit),
        (list(_CAPACITIES), built, best_built, "MW per MW of mean load"),
        (["Lost load"], lost, best_lost, "% of demand"),
    )

    figure = Figure(figsize=(6.4, 4.4))
    figure.set_label(_CAPTION if optima.empty else _CAPTION + _OPTIMA_CAPTION)
    figure.text(_LEFT, 0.95, literal(title, 64), fontsize=9.5, va="center")
    top = 0.83
    for names, values, best, unit in panels:
        height = _ROW * len(names)
        axes = figure.add_axes((_LEFT, top - height, _WIDTH, height))
        texts = list(map(number, largest_medians(values, size_of)))
        draw_panel(axes, names, values, best, unit, (size_of, colours), texts)
        top -= height + _AXIS
    draw_key(figure.axes[0], sizes, colours, has_optima=not optima.empty)
    return figure


def colour_sizes(results: pd.DataFrame) -> tuple[Vector, Indices, Matrix]:
    """The distinct sizes, each decision's position among them, and their colours."""
    sizes, size_of = np.unique(columns_of(results, "size")[0], return_inverse=True)
    colours = colormaps["viridis"](np.linspace(0.8, 0.1, len(sizes)) if len(sizes) > 1 else [0.3])
    return sizes, size_of, colours


def largest_medians(values: Matrix, size_of: Indices) -> "pd.Series[float]":
    """Each row's median over the decisions of the largest size."""
    return pd.DataFrame(values[:, size_of == size_of.max(initial=0)]).median(axis=1).round(8)


def draw_panel(
    axes: Axes,
    names: list[str],
    values: Matrix,
    best: Matrix,
    unit: str,
    colouring: tuple[Indices, Matrix],
    texts: list[str],
) -> None:
    """Draw a row for each name: the decisions as dots, the optima as bars, and a text beside it."""
    _draw_axes(axes, names, np.hstack([values, best]), unit)
    _draw_decisions(axes, values, *colouring)
    labels = [outline(text, dx=7) for text in texts]
    stamp(axes, labels, [(1, row) for row in range(len(values))], axes.get_yaxis_transform())
    rows = np.indices(best.shape)[0].ravel()
    axes.plot(best.ravel(), rows, "|", color="black", markersize=16, markeredgewidth=1.3)


def columns_of(table: pd.DataFrame, *names: str) -> Matrix:
    """The named columns as (columns, rows), with NaN for those that are absent."""
    return table.reindex(columns=list(names)).to_numpy(float).T


def cost_panel(results: pd.DataFrame, optima: pd.DataFrame, unit: str) -> tuple[str, Vector, str]:
    """The name, values and unit of the first panel.

    The values are gaps to the optimum, or else to the cheapest of the decisions. A single decision
    with no optimum has nothing to be compared with, so it shows its cost.
    """
    (cost,) = columns_of(results, "out_of_sample")
    if not optima.empty:
        best, reference = _optimum_of_each(results, optima), "the optimum"
    elif np.isfinite(cost).sum() > 1:
        best, reference = np.nanmin(cost), "the cheapest decision shown"
    else:
        return "Cost", cost, f"{unit} (the optimum is not known)"
    # Rounding keeps a solver's tolerance from setting the scale of the axis.
    gaps = (100 * (cost / np.where(best > 0, best, np.nan) - 1)).round(6)
    return "Cost gap", gaps, f"% above {reference}"


def _optimum_of_each(results: pd.DataFrame, optima: pd.DataFrame) -> Vector:
    """The optimum of each decision's own variant, or NaN where it is not known."""
    outcomes = {"optimum", *_METRICS}
    keys = [name for name in optima.columns if name in results and name not in outcomes]
    if not keys:
        return np.full(len(results), optima["optimum"].min())
    known = optima.drop_duplicates(keys)
    return results[keys].merge(known, how="left", on=keys)["optimum"].to_numpy(float)


def _draw_axes(axes: Axes, names: list[str], values: Matrix, unit: str) -> None:
    known = values[np.isfinite(values)]
    low, high = known.min(initial=0), known.max(initial=0)
    span = high - low if high - low > 1e-9 else 1
    axes.set(xlim=(low - 0.02 * span, low + 1.04 * span), ylim=(len(names) - 0.5, -0.5))
    axes.set_axis_off()
    axes.set_title("", y=1)  # A fixed place saves measuring the hidden ticks.
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, low + span)
    xs = [x for x in ticks if low <= x <= low + 1.04 * span]
    along_x, along_y = axes.get_xaxis_transform(), axes.get_yaxis_transform()
    for lines, transform in (
        ([[(x, 0), (x, 1)] for x in xs], along_x),
        ([[(0, y - 0.5), (1, y - 0.5)] for y in range(len(names) + 1)], along_y),
    ):
        grid = LineCollection(lines, transform=transform, colors="0.87", linewidths=0.7, zorder=0)
        axes.add_collection(grid, autolim=False)
    stamp(axes, [outline(number(x), 0.5, dy=-8) for x in xs], [(x, 0) for x in xs], along_x)
    at = [(0, row) for row in range(len(names))]
    stamp(axes, [outline(name, 1, dx=-6) for name in names], at, along_y)
    stamp(axes, [outline(unit, 0.5, dy=-20)], [(0.5, 0)], axes.transAxes)


def _draw_decisions(axes: Axes, values: Matrix, size_of: np.ndarray, colours: Matrix) -> None:
    """Within a row, each size has its own lane, so that equal values hide nothing."""
    lanes = (size_of + 0.5) / len(colours) - 0.5
    rows = np.arange(len(values))[:, None] + 0.8 * lanes
    axes.scatter(
        values.ravel(),
        rows.ravel(),
        s=45 if len(size_of) == 1 else 20,
        c=np.tile(colours[size_of], (len(values), 1)),
        alpha=0.8,
        linewidths=0,
    )


def draw_key(
    axes: Axes, sizes: Vector, colours: Matrix, *, has_optima: bool, spacing: float = 0.16
) -> None:
    """Say above the first panel what the colours and the bars mean."""
    shown = spaced(len(sizes), _KEY_ENTRIES)
    labels = [f"S = {size:.0f}" for size in sizes[shown]] + ["optimum"] * has_optima
    if not labels:
        return
    at = [(0.02 + spacing * place, 1.6) for place in range(len(labels))]
    x, y = np.transpose(at)[:, : len(shown)]
    axes.scatter(x, y, 30, colours[shown], linewidths=0, transform=axes.transAxes, clip_on=False)
    if has_optima:
        axes.plot(*at[-1], "|k", ms=11, mew=1.3, transform=axes.transAxes, clip_on=False)
    stamp(axes, [outline(label, dx=6) for label in labels], at, axes.transAxes)
