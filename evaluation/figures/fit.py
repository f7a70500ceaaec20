"""How well selected periods stand for the data: duration curves, a calendar and correlations."""

import calendar
import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evaluation.figures.layout import POINTS, WIDTH, name_panel
from evaluation.figures.text import literal, number
from methods import PeriodSelection
from methods.arrays import Matrix, Vector
from methods.data.calendar import wall_clock

_MOST_CURVES, _CURVES_ACROSS = 8, 4
_DATA, _SELECTION = "0.7", "#332288"
_CAPTION = (
    "The data are grey and the selection, weighted by its probabilities, is blue. Duration curves "
    "give the value that is exceeded for a share of the time. On the calendar, a dot's area is its "
    "period's weight. Each correlation is of two columns, over all time steps."
)


def plot_fit(table: pd.DataFrame, selection: PeriodSelection) -> Figure:
    """Compare the chosen periods with the complete rows of `table` in the selection's seasons."""
    names = [str(name) for name in table.columns]
    data = _comparable_rows(table, selection)
    chosen = selection.apply(table).iloc[:, -len(names) :].to_numpy(float)
    shares = selection.overall_probabilities
    weights = shares.repeat(selection.steps) / selection.steps

    shown = min(len(names), _MOST_CURVES)
    rows = math.ceil(shown / _CURVES_ACROSS)
    figure = Figure(figsize=(WIDTH, 3.2 + 2 * rows), layout="constrained")
    figure.set_label(_CAPTION)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[2 * rows + 0.3, 2.9])[:, 0]
    part = f" (the first {shown} of {len(names)} columns)" if shown < len(names) else ""
    above.suptitle(f"Duration curves{part}", x=0.01, ha="left", fontsize=9.5)
    above.supxlabel("Share of the time, %", fontsize=POINTS)
    for column in range(shown):
        axes = above.add_subplot(rows, math.ceil(shown / rows), column + 1)
        _draw_durations(axes, data[:, column], chosen[:, column], weights)
        name_panel(axes, literal(names[column], 22))
    above.legend(handles=list(axes.lines), loc="upper right", ncols=2, frameon=False, fontsize=8)
    dates, pairs = below.subplots(1, 2, width_ratios=[2.1, 1])
    _draw_calendar(dates, selection, shares)
    _draw_correlations(pairs, _correlations(data, None), _correlations(chosen, weights))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color("0.6")
        axes.tick_params(labelsize=POINTS, length=0)
    return figure


def _comparable_rows(table: pd.DataFrame, selection: PeriodSelection) -> Matrix:
    values = table.to_numpy(float)
    kept = np.isfinite(values).all(axis=1)
    if months := [month for each in selection.season_months.values() for month in each]:
        kept &= wall_clock(table, utc=selection.utc).month.isin(months)
    return values if kept.all() else values[kept]


def _draw_durations(axes: Axes, data: Vector, chosen: Vector, weights: Vector) -> None:
    times, order = np.linspace(0, 100, 501), np.argsort(-chosen)
    axes.plot(times, np.percentile(data, 100 - times), color=_DATA, linewidth=3, label="data")
    ends, levels = np.append(0, 100 * weights[order].cumsum()), chosen[[order[0], *order]]
    axes.step(ends, levels, color=_SELECTION, linewidth=1, label="selection")
    axes.set_xticks([0, 50, 100])
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 5))


def _draw_calendar(axes: Axes, selection: PeriodSelection, shares: Vector) -> None:
    length = selection.steps * selection.step_hours
    starts, whole = pd.DatetimeIndex(selection.labels), pd.DatetimeIndex(selection.assignment.index)
    covered = [_days_of(whole, length), _days_of(starts, length)]
    first, last = covered[0].year.min(), covered[0].year.max()
    cells = np.zeros((last - first + 1, 366))
    for level, days in enumerate(covered, start=1):
        cells[days.year - first, days.day_of_year - 1] = level
    colours = ListedColormap(["white", "0.9", "#AAA3D0"])
    edges = np.arange(367) + 0.5, np.arange(first, last + 2) - 0.5
    axes.pcolormesh(*edges, cells, cmap=colours, vmin=0, vmax=2, rasterized=True)
    axes.hlines(edges[1], 0.5, 366.5, color="white", linewidth=min(2, 20 / len(cells)))
    areas = 4 + 70 * shares / shares.max()
    axes.scatter(starts.day_of_year, starts.year, areas, _SELECTION, linewidths=0, clip_on=False)
    axes.set(xlim=(0.5, 366.5), ylim=(last + 0.5, first - 0.5))
    axes.set_xticks(15 + 30.5 * np.arange(12), calendar.month_abbr[1:])
    years = range(first, last + 1, math.ceil(len(cells) / 10))
    axes.set_yticks(years, [str(year) for year in years])
    name_panel(axes, f"Chosen periods: {len(starts):,} of {len(whole):,}. Larger dots weigh more.")


def _days_of(starts: pd.DatetimeIndex, hours: float) -> pd.DatetimeIndex:
    later = np.arange(math.ceil(hours / 24)).astype("timedelta64[D]")
    return pd.DatetimeIndex(np.add.outer(starts.to_numpy(), later).ravel())


def _correlations(values: Matrix, weights: Vector | None) -> Vector:
    """Give the correlation of each pair of columns, with NaN where one is constant."""
    covariances = np.atleast_2d(np.cov(values, rowvar=False, aweights=weights, ddof=0))
    spreads = np.where(np.ptp(values, axis=0) > 0, np.sqrt(covariances.diagonal()), np.nan)
    return (covariances / np.outer(spreads, spreads))[np.triu_indices(len(spreads), 1)]


def _draw_correlations(axes: Axes, data: Vector, chosen: Vector) -> None:
    errors = np.abs(chosen - data)
    if not np.isfinite(errors).any():
        name_panel(axes, "Correlations need two\ncolumns that vary.")
        axes.set_axis_off()
        return
    axes.axline((0, 0), slope=1, color=_DATA, linewidth=1, zorder=0)
    axes.scatter(data, chosen, 18 if len(data) < 100 else 3, _SELECTION, alpha=0.7, linewidths=0)
    ticks = [-1, -0.5, 0, 0.5, 1]
    axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), xticks=ticks, yticks=ticks)
    axes.set_xlabel("In the data", fontsize=POINTS)
    axes.set_ylabel("In the selection", fontsize=POINTS)
    name_panel(axes, f"Correlations: off by up to {np.nanmax(errors):.2f}")
