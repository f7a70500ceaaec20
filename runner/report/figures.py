"""The report's figures, each with a caption that says how to read it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from evaluation.figures.errors import plot_error_by_size, plot_split, plot_violins
from evaluation.figures.layout import SeriesStyle, style_series
from evaluation.figures.timing import plot_error_against_time, plot_times
from runner.report.findings import Findings, choose_wording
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
    words = choose_wording(findings)
    sets = generated_sets(findings).dropna(subset="seconds")
    incomplete = ~ranking["complete"] & (ranking["cells"] > 0)
    styles = style_series(list(ranking["series"]), set(ranking.loc[incomplete, "series"]))
    if ranking["cells"].any() and np.isfinite(findings.results["discretization_error"]).any():
        yield from _errors(findings, styles)
    timed = ranking[np.isfinite(ranking["median_error"] + ranking["mean_seconds"])]
    if not timed.empty:
        absent = ", ".join(ranking.loc[np.isinf(ranking["median_error"]), "series"])
        yield Exhibit(
            "error-against-time",
            "Quality against time",
            f"Each dot is a method's median {words.error} and mean time to generate one set, as in "
            "the ranking. Lower is better, and further left is faster."
            + (f" Left out, since their median is infeasible: {absent}." if absent else ""),
            plot_error_against_time(timed, styles, words.quantity),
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
    words = choose_wording(findings)
    results = findings.results.dropna(subset="discretization_error")
    crosses = shapes = ""
    if infeasible := np.isinf(results["discretization_error"]).sum():
        crosses = (
            " Infeasible decisions count as the worst: a cross at the end of the axis is a median "
            "that is infeasible, and a range that reaches them runs off the axis."
        )
        shapes = f" The shapes leave them out ({infeasible:,} of {len(results):,})."
    yield Exhibit(
        "error-by-size",
        f"{words.error.capitalize()} against size",
        f"The line is a method's median {words.error} at each size, with the others in grey. The "
        "band is its spread over seeds, from the best seed's median to the worst's. A method "
        f"with one seed or none has no band.{crosses}",
        plot_error_by_size(standings_by_size(findings), styles, words.quantity),
    )
    yield Exhibit(
        "error-violins",
        f"Distribution of the {words.error}",
        "All of a method's solutions, over dimensions, sizes, variants and seeds. The shape is "
        f"thick where {words.error}s are common and ends at the worst; the bar holds the middle "
        f"half, and the dot is the median.{crosses}{shapes}",
        plot_violins(results, styles, words.quantity),
    )
    yield Exhibit(
        "error-violins-zoomed",
        f"Distribution of the {words.error}, zoomed",
        "The same, with the axis cut just past the bars of the better half of the methods."
        f"{crosses}{shapes}",
        plot_violins(results, styles, words.quantity, zoom=True),
    )
    splits = {"dimension": "dimension", "size": "size"}
    splits |= {f"variant-{n}": name for n, name in enumerate(findings.variant_columns, start=1)}
    for name, column in splits.items():
        if results[column].nunique(dropna=False) > 1:
            yield Exhibit(
                f"split-by-{name}",
                f"{words.error.capitalize()} by {column}",
                "The dot is the median, and the bar the middle half, of a method's solutions in "
                "that panel. The bar mixes seeds with the rest of the grid, so it is not the "
                f"spread over seeds. All panels have the same scale.{crosses}",
                plot_split(results, styles, column, words.quantity),
            )


def _solutions(findings: Findings, ranking: pd.DataFrame) -> Iterator[Exhibit]:
    """Draw the problem's own figure for the best, the best seeded and the worst series."""
    words = choose_wording(findings)
    results = findings.results.dropna(subset="discretization_error")
    dimension = results["dimension"].max()
    results = results[results["dimension"] == dimension]
    optima = findings.optima.head(0) if findings.against_best_found else findings.optima
    if not optima.empty:
        optima = optima[optima["dimension"] == dimension]
    has_seed = results.groupby("series")["seed"].count() > 0
    errors = ranking.set_index("series")["median_error"].loc[lambda e: e.index.isin(has_seed.index)]
    seeded = [name for name in errors.index if has_seed[name]]
    roles = {errors.index[0]: ("best", "the highest-ranked method")}
    if seeded:
        roles.setdefault(seeded[0], ("best-seeded", "the highest-ranked method that uses a seed"))
    roles.setdefault(
        errors.idxmax(), ("worst", f"the method with the largest median {words.error}")
    )
    for series, (name, role) in roles.items():
        title = f"Dimension {dimension}: {series}"
        solutions = results[results["series"] == series]
        # The metrics of an infeasible decision cover only the rows that suit it.
        feasible = solutions[np.isfinite(solutions["discretization_error"])]
        figure = None if feasible.empty else findings.plot(feasible, optima, title)
        if figure is None:
            continue
        # A user's problem need not know that dollar signs in its title would start mathematics.
        for text in figure.findobj(Text):
            if title in text.get_text():
                text.set_parse_math(False)
        caption = f"Every solution at dimension {dimension} of {role}, on {words.judged_on}. "
        if left_out := len(solutions) - len(feasible):
            caption += f"Infeasible ones are left out ({left_out:,} of {len(solutions):,}). "
        caption += str(figure.get_label())
        yield Exhibit(f"solutions-{name}", f"Solutions of {series}", caption, figure)
