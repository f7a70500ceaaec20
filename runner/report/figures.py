"""The report's figures, each with a caption that says how to read it."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from evaluation.figures import render
from evaluation.figures.errors import (
    plot_error_by_fold,
    plot_error_by_size,
    plot_split,
    plot_violins,
)
from evaluation.figures.layout import SeriesStyle, style_series
from evaluation.figures.timing import plot_error_against_time, plot_times
from methods import SelectionWarning
from runner.report.findings import Findings, choose_wording
from runner.report.ranking import generated_sets, standings_by

_POOLED = " The data sets are pooled, which mixes their units."


@dataclass(frozen=True)
class CaptionedFigure:
    """A figure of the report. `name` names its file, so it never holds users' text."""

    name: str
    title: str
    caption: str
    figure: Figure | bytes


def draw_figures(findings: Findings, ranking: pd.DataFrame) -> Iterator[CaptionedFigure]:
    """Draw, in the page's order, every figure for which there is something to show."""
    words = choose_wording(findings)
    sets = generated_sets(findings).dropna(subset="seconds")
    incomplete = ~ranking["complete"] & (ranking["cells"] > 0)
    styles = style_series(list(ranking["series"]), set(ranking.loc[incomplete, "series"]))
    if np.isfinite(_errors(findings)).any():
        yield from _error_figures(findings, styles)
    worst = "infeasible or failed" if ranking["failed"].any() else "infeasible"
    timed = ranking[np.isfinite(ranking["median_error"] + ranking["mean_seconds"])]
    if not timed.empty:
        absent = ", ".join(ranking.loc[np.isinf(ranking["median_error"]), "series"])
        yield CaptionedFigure(
            "error-against-time",
            "Quality against time",
            f"Each dot is a method's median {words.error} and mean time to generate one set, as in "
            "the ranking. Lower is better, and further left is faster."
            + (f" Left out, since their median is {worst}: {absent}." if absent else "")
            + _POOLED * findings.has_datasets,
            plot_error_against_time(timed, styles, words.quantity),
        )
    if not sets.empty:
        panels = {
            f"{dataset}, " * findings.has_datasets + f"dimension = {dimension}": part
            for dataset, of_dataset in sets.groupby("dataset", sort=False)
            for dimension, part in of_dataset.groupby("dimension")
        }
        yield CaptionedFigure(
            "generation-time",
            "Generation time",
            "Each ring is the mean time to generate one set of a size, not counting the solution "
            "of the problem. Rings within rings mean that size makes no difference, as under a "
            "time limit. Failed and skipped sets are left out.",
            plot_times(panels, styles),
        )
    if ranking["median_error"].notna().any():
        yield from _solution_figures(findings, ranking)


def _errors(findings: Findings) -> "pd.Series[float]":
    """Give the measured errors, indexed by series."""
    return findings.measured.set_index("series")[findings.error_column].astype(float)


def _error_figures(findings: Findings, styles: Sequence[SeriesStyle]) -> Iterator[CaptionedFigure]:
    words, errors = choose_wording(findings), _errors(findings)
    pooled = _POOLED * findings.has_datasets
    crosses = shapes = ""
    if infeasible := np.isinf(errors).sum():
        crosses = (
            " Infeasible decisions count as the worst: a cross at the end of the axis is a median "
            "that is infeasible, and a range that reaches them runs off the axis."
        )
        shapes = f" The shapes leave them out ({infeasible:,} of {len(errors):,})."
    yield CaptionedFigure(
        "error-by-size",
        f"{words.error.capitalize()} against size",
        f"The line is a method's median {words.error} at each size, with the others in grey. The "
        "band is its spread over seeds, from the best seed's median to the worst's. A method "
        f"with one seed or none has no band.{crosses}{pooled}",
        plot_error_by_size(standings_by(findings, "size"), styles, words.quantity),
    )
    if findings.has_folds:
        by_fold = {
            name * findings.has_datasets: standings_by(part, "fold")
            for name, part in findings.by_dataset().items()
        }
        yield CaptionedFigure(
            "error-by-fold",
            f"{words.error.capitalize()} by fold",
            f"Each line is a method's median {words.error} in each fold, over the rest of the "
            "grid. Where lines cross, the ranking depends on the span that is judged."
            + " Each data set has its own scale." * findings.has_datasets
            + " A cross at the top is a median that is infeasible." * bool(infeasible),
            plot_error_by_fold(by_fold, styles, words.quantity),
        )
    yield CaptionedFigure(
        "error-violins",
        f"Distribution of the {words.error}",
        f"All of a method's solutions, over {words.cases}, sizes, variants and seeds. The shape is "
        f"thick where {words.error}s are common and ends at the worst; the bar holds the middle "
        f"half, and the dot is the median.{crosses}{shapes}{pooled}",
        plot_violins(errors, styles, words.quantity),
    )
    yield CaptionedFigure(
        "error-violins-zoomed",
        f"Distribution of the {words.error}, zoomed",
        "The same, with the axis cut just past the bars of the better half of the methods."
        f"{crosses}{shapes}{pooled}",
        plot_violins(errors, styles, words.quantity, zoom=True),
    )
    for name, key, panels, scale in _splits(findings):
        if len(panels) > 1:
            yield CaptionedFigure(
                f"split-by-{name}",
                f"{words.error.capitalize()} by {key}",
                "The dot is the median, and the bar the middle half, of a method's solutions in "
                "that panel. The bar mixes seeds with the rest of the grid, so it is not the "
                f"spread over seeds. {scale}{crosses}",
                plot_split(panels, styles, words.quantity, own_scales=name == "dataset"),
            )


def _splits(findings: Findings) -> Iterator[tuple[str, str, dict[str, "pd.Series[float]"], str]]:
    """Yield each split's name, what it splits by, its panels, and a sentence about their scale.

    Dimensions are compared only within a data set.
    """
    same = "All panels have the same scale."
    if findings.has_datasets:
        parts = findings.by_dataset()
        panels = {name: _errors(part) for name, part in parts.items()}
        yield "dataset", "data set", panels, "Each panel has its own scale."
        for n, (name, part) in enumerate(parts.items(), start=1):
            panels = {f"{name}, {at}": each for at, each in _panels(part, "dimension").items()}
            yield f"dimension-{n}", f"dimension for {name}", panels, same
        same += _POOLED
    else:
        yield "dimension", "dimension", _panels(findings, "dimension"), same
    yield "size", "size", _panels(findings, "size"), same
    for n, column in enumerate(findings.variant_columns, start=1):
        yield f"variant-{n}", column, _panels(findings, column), same


def _panels(findings: Findings, column: str) -> dict[str, "pd.Series[float]"]:
    """Give the errors at each value of `column`, by a title such as "size = 10"."""
    groups = _errors(findings).groupby(findings.measured[column].to_numpy(), dropna=False)
    return {f"{column} = {at:{'.12g' if isinstance(at, float) else ''}}": e for at, e in groups}


def _solution_figures(findings: Findings, ranking: pd.DataFrame) -> Iterator[CaptionedFigure]:
    """Draw the problem's own figure of one case, for the best, best seeded and worst series."""
    words = choose_wording(findings)
    case_name, case = findings.example_case()
    results = case.measured
    optima = case.optima.head(0) if findings.against_best_found else case.optima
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
        title = f"{case_name[0].upper()}{case_name[1:]}: {series}"
        solutions = results[results["series"] == series]
        # The metrics of an infeasible decision cover only the rows that suit it.
        feasible = solutions[solutions[findings.error_column] < np.inf]
        try:
            drawn = len(feasible) and findings.guarded(
                _draw, findings.plot, feasible, optima, title
            )
        except Exception as error:
            message = f"the report lacks the problem's own figure: {error}"
            warnings.warn(message, SelectionWarning, stacklevel=2)
            return
        if not drawn:
            continue
        caption = f"Every solution at {case_name} of {role}, on {words.judged_on}. "
        if left_out := len(solutions) - len(feasible):
            caption += f"Infeasible ones are left out ({left_out:,} of {len(solutions):,}). "
        yield CaptionedFigure(
            f"solutions-{name}", f"Solutions of {series}", caption + drawn[0], drawn[1]
        )


def _draw(
    plot: Any, results: pd.DataFrame, optima: pd.DataFrame, title: str
) -> tuple[str, bytes] | None:
    """Give a problem's figure as its label and image. Encoding can run the user's code too."""
    if (figure := plot(results, optima, title)) is None:
        return None
    # A user's problem need not know that dollar signs in its title would start mathematics.
    for text in figure.findobj(Text):
        if title in text.get_text():
            text.set_parse_math(False)
    return str(figure.get_label()), as_image(figure)


def as_image(figure: Figure | bytes) -> bytes:
    """Give a figure of the report as PNG."""
    return figure if isinstance(figure, bytes) else render(figure, "png", dpi=150, compression=6)
