"""The report's figures: one for each question, with a caption that says how to read it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from evaluation.figures import render
from evaluation.figures.errors import (
    plot_differences,
    plot_error_against_time,
    plot_error_by_fold,
    plot_error_by_size,
    plot_ranks,
    plot_split,
    plot_violins,
)
from evaluation.figures.layout import (
    SeriesStyle,
    literal,
    number,
    room_for_panels,
    spaced,
    style_series,
)
from methods.errors import warn
from runner.plan.rolling import RANKS
from runner.report.findings import Findings, choose_wording
from runner.report.ranking import standings_by
from runner.report.view import Example, View, setting

_MOST_LINES = 7
_MOST_DATASETS = 3
_MOST_VALUES = 12

_Panels = dict[str, "pd.Series[float]"]


@dataclass(frozen=True)
class CaptionedFigure:
    """A figure of the report. `name` names its files, so it never holds users' text."""

    name: str
    title: str
    caption: str
    figure: Figure | dict[str, bytes]


def encode(figure: Figure | dict[str, bytes]) -> dict[str, bytes]:
    """A figure's files by suffix. SVG takes a third of the time of a PDF with real fonts."""
    if isinstance(figure, dict):
        return figure
    return {"png": render(figure, "png", dpi=150), "svg": render(figure, "svg")}


def draw_figures(view: View) -> Iterator[CaptionedFigure]:
    """Draw every figure for which there is something to show."""
    if not view.shown:
        return
    ranking, selected = view.ranking, view.scaled.of_series(view.shown)
    incomplete = set(ranking.index[~ranking["complete"] & (ranking["cells"] > 0)])
    styles = [each for each in style_series(view.methods, incomplete) if each.name in view.shown]
    if np.isfinite(_errors(selected)).any():
        yield from _comparisons(view, styles)
        yield from _distributions(view, selected, styles)
    yield from _times(view, styles)
    if selected.rolling:
        yield from _ranks(selected, styles)
    for n, (problem, part) in enumerate(selected.by_problem().items(), start=1):
        if example := view.examples.get(problem):
            yield from _solutions(view, part, example, problem, f"-{n}" * (n > 1))


def _errors(findings: Findings) -> "pd.Series[float]":
    """The measured errors, indexed by series."""
    return findings.measured.set_index("series")[findings.error_column].astype(float)


def _some(panels: Mapping[str, Any], most: int) -> tuple[dict[str, Any], str]:
    """At most `most` evenly spaced panels, and a sentence that owns up to any left out."""
    titles = [list(panels)[n] for n in spaced(len(panels), most)]
    note = f" It shows {len(titles)} of {len(panels)} panels." * (len(titles) < len(panels))
    return {title: panels[title] for title in titles}, note


def _comparisons(view: View, styles: Sequence[SeriesStyle]) -> Iterator[CaptionedFigure]:
    findings, error = view.scaled, choose_wording(view.findings).error
    measured = [each for each in styles if view.ranking.at[each.name, "cells"]]
    whole = [SeriesStyle(name, literal(name, 26), "#262626") for name in view.baselines]
    medians = view.ranking["median_error"]
    levels = {s.label: medians[s.name] for s in whole[:1] if math.isfinite(medians[s.name])}
    rival = view.baselines[0] if findings.rolling and levels else "the solve on all rows"
    dashed = f" The dashed line is {rival}." * bool(levels)
    unusable = bool(np.isinf(view.ranking["worst_error"]).any())
    crosses = f" A cross is a median that is {view.worst}." * unusable
    chosen = view.verdict.choice.series if view.verdict.choice else None
    first = sorted(measured, key=lambda style: style.name != chosen)[:_MOST_LINES]
    lines = [each for each in measured if each in first]
    count = len(view.methods)
    few = f" It shows {len(lines)} of the {count} methods." * (len(lines) < count)
    by_size = standings_by(findings, "size")
    # The verdict goes by means, but a single infeasible decision leaves none to draw.
    means = view.ranking.loc[[each.name for each in (*lines, *whole[:1])], "mean_error"]
    kind = "mean" if np.isfinite(means).all() else "median"
    curves = by_size.assign(error=by_size[f"{kind}_error"])
    level = {each.label: means[each.name] for each in whole[:1]} if kind == "mean" else levels
    yield CaptionedFigure(
        "error-overview",
        f"{kind.capitalize()} {error} against size",
        f"Lower is better.{dashed}{crosses * (kind == 'median')}{few}",
        plot_error_by_size(curves, lines, f"{kind.capitalize()} {view.measure}", level),
    )
    for rival, pairs in list(view.differences.items())[:1]:
        if pairs["low"].notna().any():
            # The last of very many methods would squeeze the others' intervals into dots.
            absent = [rival, *view.methods[-1:] * (view.shown != view.methods)]
            others = [each for each in (*measured, *whole) if each.name not in absent]
            name = f"{error.capitalize()} minus that of {literal(rival, 30, lines=1)}"
            yield CaptionedFigure(
                "error-differences",
                f"Paired differences from {rival}",
                f"The dot is the mean difference in {error}, over all sizes, and the bar its 95% "
                f"interval. Right of the line is worse than {rival}. A dot is filled where the "
                "interval leaves out 0. A row is empty if either has a solution that is "
                "infeasible or failed.",
                plot_differences(
                    pairs.reset_index(), others, f"{name}, {view.measure.split(', ')[1]}"
                ),
            )
    if findings.has_folds:
        parts, note = _some(findings.by_dataset(), _MOST_DATASETS)
        by_fold = {n * findings.has_datasets: standings_by(p, "fold") for n, p in parts.items()}
        yield CaptionedFigure(
            "error-by-fold",
            f"{error.capitalize()} by fold",
            f"Each line is a method's median {error} in each fold. Where lines cross, the ranking "
            f"depends on the span that is judged.{crosses}{few}{note}",
            plot_error_by_fold(by_fold, [*lines, *whole], view.measure),
        )


def _distributions(
    view: View, findings: Findings, styles: Sequence[SeriesStyle]
) -> Iterator[CaptionedFigure]:
    words, errors = choose_wording(findings), _errors(findings)
    crosses = shapes = ""
    plural = words.error + ("es" if words.error.endswith("s") else "s")
    if infeasible := np.isinf(errors).sum():
        crosses = " A cross is a median that is infeasible, and a bar that reaches one runs off."
        shapes = f" The shapes leave out infeasible decisions ({infeasible:,} of {len(errors):,})."
    yield CaptionedFigure(
        "error-violins",
        f"Distribution of the {words.error}",
        f"All of a method's solutions: as a shape that is thick where {plural} are common, "
        "or as a stroke each where they are few. The dot is the median, and the bar the middle "
        f"half.{crosses}{shapes}",
        plot_violins(errors, styles, view.measure),
    )
    for name, key, all_panels in _splits(findings):
        if len(all_panels) > 1:
            panels, note = _some(all_panels, room_for_panels(styles))
            own = name == "dataset"
            yield CaptionedFigure(
                f"split-by-{name}",
                f"{words.error.capitalize()} by {key}",
                "The dot is the median, and the bar the middle half, of a method's solutions in "
                f"that panel.{' Each panel has its own scale.' * own}{crosses}{note}",
                plot_split(panels, styles, view.measure, own_scales=own),
            )


def _splits(findings: Findings) -> Iterator[tuple[str, str, _Panels]]:
    """Yield each split's name, what it splits by, and its panels.

    Dimensions are compared only within a data set.
    """
    if findings.has_datasets:
        parts = findings.by_dataset()
        yield "dataset", "data set", {name: _errors(part) for name, part in parts.items()}
        for n, (name, part) in enumerate(list(parts.items())[:_MOST_DATASETS], start=1):
            panels = {f"{name}, {at}": each for at, each in _panels(part, "dimension").items()}
            yield f"dimension-{n}", f"dimension for {name}", panels
    else:
        yield "dimension", "dimension", _panels(findings, "dimension")
    yield "size", "size", _panels(findings, "size")
    for n, column in enumerate(findings.variant_columns, start=1):
        yield f"variant-{n}", column, _panels(findings, column)


def _panels(findings: Findings, column: str) -> _Panels:
    """The errors at each value of `column`, or in three ranges of many numbers, by title."""
    values, errors = findings.measured[column].to_numpy(), _errors(findings)
    if values.dtype.kind == "f" and len(np.unique(values)) > _MOST_VALUES:
        ranges = pd.Series(values).groupby(pd.qcut(values, 3, labels=False, duplicates="drop"))
        return {
            f"{column} = {number(each.min())} to {number(each.max())}": errors.iloc[each.index]
            for _, each in ranges
        }
    groups = errors.groupby(values, dropna=bool(findings.problems))  # another problem lacks it
    return {f"no {column}" if pd.isna(at) else setting(column, at): each for at, each in groups}


def _times(view: View, styles: Sequence[SeriesStyle]) -> Iterator[CaptionedFigure]:
    ranking = view.ranking.loc[view.shown].reset_index()
    timed = ranking[np.isfinite(ranking["median_error"] + ranking["mean_seconds"])]
    if not timed.empty:
        absent = ", ".join(ranking.loc[np.isinf(ranking["median_error"]), "series"])
        yield CaptionedFigure(
            "error-against-time",
            "Quality against time",
            "Lower is better, and further left is faster."
            + f" Left out, since their median is {view.worst}: {absent}." * bool(absent),
            plot_error_against_time(timed, styles, view.measure),
        )


def _ranks(findings: Findings, styles: Sequence[SeriesStyle]) -> Iterator[CaptionedFigure]:
    sets = findings.sets
    shares = sets[list(RANKS)].astype(float).groupby(sets["series"]).mean().dropna()
    if not shares.empty:
        yield CaptionedFigure(
            "ranks",
            "Calibration",
            "Where each real value of the next step fell among the scenarios. Bars at the dashed "
            "line are well calibrated. A U means that the scenarios are too close together, a hump "
            "that they are too far apart, and a slope that they are biased.",
            plot_ranks(shares, [each for each in styles if each.name in shares.index]),
        )


def _solutions(
    view: View, findings: Findings, example: Example, problem: str, suffix: str
) -> Iterator[CaptionedFigure]:
    """Draw a problem's own figure of its example, for the first, first seeded and worst series."""
    words, case = choose_wording(findings), findings.only(**example.case)
    results, place = case.measured, example.case_name
    optima = case.optima.head(0) if findings.against_best_found else case.optima
    has_seed = results.groupby("series")["seed"].count() > 0
    errors = view.ranking["median_error"].loc[lambda each: each.index.isin(has_seed.index)]
    seeded = [name for name in errors.index if has_seed[name]]
    roles = {errors.index[0]: ("best", "the first method in the ranking")}
    if seeded:
        roles.setdefault(seeded[0], ("best-seeded", "the first method that uses a seed"))
    roles.setdefault(
        errors.idxmax(), ("worst", f"the method with the largest median {words.error}")
    )
    for series, (name, role) in roles.items():
        title = f"{place[0].upper()}{place[1:]}: {series}"
        solutions = results[results["series"] == series]
        # The metrics of an infeasible decision cover only the rows that suit it.
        feasible = solutions[solutions[findings.error_column] < np.inf]
        # The problem is given the errors in its own units.
        feasible = view.findings.results.loc[feasible.index, feasible.columns]
        try:
            drawn = len(feasible) and findings.guarded(
                _draw, findings.plot, feasible, optima, title
            )
        except Exception as error:
            warn(f"the report lacks the problem's own figure: {error}")
            return
        if not drawn:
            continue
        caption = f"Every solution at {place} of {role}, judged on {words.judged_on}. "
        if left_out := len(solutions) - len(feasible):
            caption += f"Infeasible ones are left out ({left_out:,} of {len(solutions):,}). "
        heading = f"Solutions of {series}" + f" for {problem}" * bool(problem)
        yield CaptionedFigure(f"solutions-{name}{suffix}", heading, caption + drawn[0], drawn[1])


def _draw(
    plot: Any, results: pd.DataFrame, optima: pd.DataFrame, title: str
) -> tuple[str, dict[str, bytes]] | None:
    """A problem's figure as its label and files. Encoding can run the user's code too."""
    if (figure := plot(results, optima, title)) is None:
        return None
    # A user's problem need not know that dollar signs in its title would start mathematics.
    for text in figure.findobj(Text):
        if title in text.get_text():
            text.set_parse_math(False)
    return str(figure.get_label()), encode(figure)
