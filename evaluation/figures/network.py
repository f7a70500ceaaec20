"""Decisions for a network: their cost, capacities, lost load and stored energy."""

import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from evaluation.figures.capacities import (
    colour_sizes,
    columns_of,
    cost_panel,
    draw_key,
    draw_panel,
    largest_medians,
)
from evaluation.figures.layout import literal, number
from methods.arrays import Matrix

_CAPACITY, _LEVEL = re.compile(r"(\w+)/(.*)_capacity", re.DOTALL), re.compile(r"level_\d\d")
_MOST_ROWS = {"MW": 12, "MWh": 4}
_NEGLIGIBLE = 1e-6  # of the largest capacity in the same unit
_LEFT, _WIDTH = 0.35, 0.43
_HEAD, _ROW, _AXIS, _LEVELS = 0.75, 0.27, 0.48, 1.6  # heights in inches
_CAPTION = (
    "Each dot or line is a decision run on the true sequence, and its colour is the set's size S. "
    "Each capacity has its own scale, and carriers that nothing builds are left out. The numbers "
    "on the right are medians at the largest size."
)
_OPTIMA_CAPTION = " The full run is in black, and its numbers are in brackets."


def plot_network(results: pd.DataFrame, optima: pd.DataFrame, title: str) -> Figure:
    """Plot each decision's cost gap, capacities, lost load and storage, beside the full run's.

    The tables are as for `plot_capacities`, with the metrics of the problem "pypsa".
    """
    sizes, size_of, colours = colour_sizes(results)
    known = [str(name) for name in results.dropna(axis=1, how="all")]  # not other networks' columns
    levels = sorted(filter(_LEVEL.fullmatch, known))
    metrics = [*filter(_CAPACITY.fullmatch, map(str, optima)), *levels]
    cost_name, costs, cost_unit = cost_panel(
        results, optima.drop(columns=metrics, errors="ignore"), "in the network's currency"
    )
    carriers, built = _capacities(pd.concat([results, optima]), known)
    lost, best_lost = (100 * columns_of(table, "lost_load") for table in (results, optima))
    shares = 100 / np.fmax.reduce(built, axis=1, initial=0, keepdims=True)
    own, best_built = np.hsplit(built, [len(results)])
    panels: list[tuple[list[str], Matrix, Matrix, Matrix | int, str]] = [
        ([cost_name], costs[None], np.empty((1, 0)), 1, cost_unit),
        (carriers, own, best_built, shares, "% of the largest in the row"),
        (["Lost load"], lost, best_lost, 1, "% of demand"),
    ]
    panels = [panel for panel in panels if panel[0]]

    height = _HEAD + sum(_ROW * len(panel[0]) + _AXIS for panel in panels)
    height += (_LEVELS + _AXIS + 0.1) * bool(levels)
    figure = Figure(figsize=(8, height))
    figure.set_label(_CAPTION if optima.empty else _CAPTION + _OPTIMA_CAPTION)
    figure.text(_LEFT, 1 - 0.22 / height, literal(title, 64), fontsize=9.5, va="center")
    top = height - _HEAD
    for names, values, best, scale, unit in panels:
        top -= _ROW * len(names)
        axes = figure.add_axes((_LEFT, top / height, _WIDTH, _ROW * len(names) / height))
        texts = list(map(number, largest_medians(values, size_of)))
        if best.size:
            full = pd.DataFrame(best).median(axis=1).round(8)
            texts = [f"{text} ({number(each)})" for text, each in zip(texts, full, strict=True)]
        draw_panel(axes, names, values * scale, best * scale, unit, (size_of, colours), texts)
        top -= _AXIS
    draw_key(figure.axes[0], sizes, colours, has_optima=not optima.empty, spacing=0.21)
    if levels:
        axes = figure.add_axes((_LEFT, (top - _LEVELS) / height, _WIDTH, _LEVELS / height))
        stored, best_stored = (columns_of(table, *levels).T for table in (results, optima))
        _draw_levels(axes, stored, best_stored, colours[size_of])
    return figure


def _capacities(table: pd.DataFrame, known: list[str]) -> tuple[list[str], Matrix]:
    """The largest carriers' labels and (carriers, decisions), with the rest summed up."""
    found = {name: match for name in known if (match := _CAPACITY.fullmatch(name))}
    labels, rows = [], []
    for unit, most in _MOST_ROWS.items():
        names = [name for name in found if (found[name][1] == "Store") == (unit == "MWh")]
        largest = table[names].astype(float).max().sort_values(ascending=False, kind="stable")
        names = list(largest.index[largest > _NEGLIGIBLE * max(largest.max(), 1)])
        shown = names if len(names) <= most else names[: most - 1]
        for name in shown:
            kind, carrier = found[name].groups()
            labels.append(f"{literal(carrier, 20, lines=1)} ({kind}, {unit})")
            rows.append(table[name].to_numpy(float))
        if rest := names[len(shown) :]:
            labels.append(f"{len(rest)} others ({unit})")
            rows.append(table[rest].sum(axis=1).to_numpy(float))
    return labels, np.reshape(rows, (len(rows), len(table)))


def _draw_levels(axes: Axes, stored: Matrix, best: Matrix, colours: Matrix) -> None:
    parts = np.arange(1, stored.shape[1] + 1)
    lines = [np.column_stack([parts, each]) for each in stored]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=1.3, alpha=0.8))
    axes.plot(parts, best.T, "--", color="black", linewidth=1.3)
    axes.autoscale_view()
    axes.set_ylim(bottom=min(0, np.nanmin(np.vstack([stored, best]))))
    axes.set_xticks(parts)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.set_xlabel("Twelfth of the span that is judged", fontsize=9)
    axes.set_ylabel("Mean level of all\nstorage, MWh", fontsize=9)
    axes.tick_params(labelsize=9, length=0)
    axes.grid(color="0.87", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[:].set_visible(False)
