"""The report's figures, each with a caption that says how to read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from evaluation.figures.convergence import plot_error_by_size
from evaluation.figures.errors import plot_split, plot_violins
from evaluation.figures.layout import SeriesStyle, style_series
from evaluation.figures.timing import plot_error_against_time, plot_times
from runner.report.findings import Findings
from runner.report.ranking import generated_sets, standings_by_size


@dataclass(frozen=True)
class Exhibit:
    """A figure of the report. `name` names its file, so it never holds users' text."""

    name: str
    title: str
    caption: str
    figure: Figure


def draw_exhibits(findings: Findings, ranking: pd.DataFrame) -> Iterator[Exhibit]:
    """Draw, in the page's order, every figure for which there is something to show."""
    sets = generated_sets(findings).dropna(subset="seconds")
    incomplete = ~ranking["complete"] & (ranking["cells"] > 0)
    styles = style_series(list(ranking["series"]), set(ranking.loc[incomplete, "series"]))
    if np.isfinite(ranking["median_error"]).any():
        yield from _errors(findings, styles)
    timed = ranking[np.isfinite(ranking["median_error"] + ranking["mean_seconds"])]
    if not timed.empty:
        yield Exhibit(
            "error-against-time",
            "Quality against time",
            "Each dot is a method's median error and mean time to generate one set, as in the "
            "ranking. Lower is better, and further left is faster.",
            plot_error_against_time(timed, styles),
        )
    if not sets.empty:
        yield Exhibit(
            "generation-time",
            "Generation time",
            "Each ring is the mean time to generate one set of a size, not counting the solution "
            "of the problem. Rings within rings mean that size makes no difference, as under a "
            "time limit. Failed and skipped sets are left out.",
            plot_times(sets, styles),
        )
    if ranking["median_error"].notna().any():
        yield from _solutions(findings, ranking)


def _errors(findings: Findings, styles: Sequence[SeriesStyle]) -> Iterator[Exhibit]:
    results = findings.results[np.isfinite(findings.results["discretization_error"])]
    yield Exhibit(
        "error-by-size",
        "Error against size",
        "The line is a method's median error at each size, with the other methods in grey. The "
        "band is its spread over seeds, from the best seed's median to the worst's. A method "
        "with one seed or none has no band.",
        plot_error_by_size(standings_by_size(findings), styles),
    )
    yield Exhibit(
        "error-violins",
        "Distribution of the error",
        "All of a method's solutions, over dimensions, sizes, variants and seeds. The shape is "
        "thick where errors are common and ends at the worst; the bar holds the middle half, and "
        "the dot is the median.",
        plot_violins(results, styles),
    )
    yield Exhibit(
        "error-violins-zoomed",
        "Distribution of the error, zoomed",
        "The same, with the axis cut just past the bars of the better half of the methods.",
        plot_violins(results, styles, zoom=True),
    )
    splits = {"dimension": "dimension", "size": "size"}
    splits |= {f"variant-{n}": name for n, name in enumerate(findings.variant_columns, start=1)}
    for name, column in splits.items():
        if results[column].nunique(dropna=False) > 1:
            yield Exhibit(
                f"split-by-{name}",
                f"Error by {column}",
                "The dot is the median, and the bar the middle half, of a method's solutions in "
                "that panel. The bar mixes seeds with the rest of the grid, so it is not the "
                "spread over seeds. All panels have the same scale.",
                plot_split(results, styles, column),
            )


def _solutions(findings: Findings, ranking: pd.DataFrame) -> Iterator[Exhibit]:
    """Draw the problem's own figure for the best, the best seeded and the worst series."""
    results = findings.results.dropna(subset="discretization_error")
    dimension = results["dimension"].max()
    results = results[results["dimension"] == dimension]
    optima = findings.optima
    if not optima.empty:
        optima = optima[optima["dimension"] == dimension]
    has_seed = results.groupby("series")["seed"].count() > 0
    errors = ranking.set_index("series")["median_error"].loc[lambda e: e.index.isin(has_seed.index)]
    seeded = [name for name in errors.index if has_seed[name]]
    roles = {errors.index[0]: ("best", "the highest-ranked method")}
    if seeded:
        roles.setdefault(seeded[0], ("best-seeded", "the highest-ranked method that uses a seed"))
    roles.setdefault(errors.idxmax(), ("worst", "the method with the largest median error"))
    for series, (name, role) in roles.items():
        title = f"Dimension {dimension}: {series}"
        figure = findings.plot(results[results["series"] == series], optima, title)
        if figure is None:
            continue
        # A user's problem need not know that dollar signs in its title would start mathematics.
        for text in figure.findobj(Text):
            if title in text.get_text():
                text.set_parse_math(False)
        caption = f"Every solution at dimension {dimension} of {role}. {figure.get_label()}"
        yield Exhibit(f"solutions-{name}", f"Solutions of {series}", caption, figure)
