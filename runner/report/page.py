"""The report: one self-contained page, each of its figures as files, and the ranking as LaTeX."""

import math
from base64 import b64encode
from collections.abc import Iterator
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from evaluation.figures.text import number
from runner.report import page_tables
from runner.report.details import compare_given, error_tolerance, group_failures, list_spans
from runner.report.figures import CaptionedFigure, draw_figures, encode
from runner.report.findings import Findings, choose_wording
from runner.report.page_tables import as_latex, realised_tables
from runner.report.ranking import SCALE, mixes_scales, sizeless_series
from runner.report.view import View
from runner.store.results import describe_gap

_MOST_PARTS = 12


def build_report(view: View) -> dict[str, bytes]:
    """The contents of `report.html`, `ranking.tex` and `figures/*` by relative path.

    To add a section, put it in `templates/report.html`, and pass what it shows from here. To add
    a figure, yield it from `draw_figures`.
    """
    figures = [
        CaptionedFigure(each.name, each.title, each.caption, encode(each.figure))
        for each in draw_figures(view)
    ]
    files = {
        f"figures/{each.name}.{suffix}": content
        for each in figures
        for suffix, content in encode(each.figure).items()
    }
    ranking = page_tables.ranking_table(view, view.methods, brief=True)
    notes = [f"The measure is the {view.measure}.", *view.verdict.sentences]
    return {
        "report.html": write_page(view, figures).encode(),
        "ranking.tex": as_latex(ranking, notes).encode(),
        **files,
    }


def write_page(view: View, figures: list[CaptionedFigure]) -> str:
    """The page, with the encoded `figures` inside it."""
    findings = view.findings
    parts = list(_parts(view)) if view.verdict.choice and not findings.rolling else []
    sized = [name for name in view.methods if name not in sizeless_series(findings)]
    one_size = findings.of_series(sized).measured["size"].nunique() <= 1
    shifted = findings.sets.reindex(columns=["series", "kind"]).query("kind == 'shifted'")
    has_intervals = any(each.name == "error-differences" for each in figures)
    return (
        _environment()
        .get_template("report.html")
        .render(
            view=view,
            findings=findings,
            verdict=view.verdict,
            words=choose_wording(findings),
            tables=page_tables,
            scale=SCALE,
            by_share=mixes_scales(findings) or findings.has_folds,
            figures=figures,
            one_size=one_size,
            lead="error-differences" if one_size and has_intervals else "error-overview",
            parts=parts[:_MOST_PARTS],
            part_count=len(parts),
            realised=realised_tables(view) if findings.rolling else [],
            shifted=list(shifted["series"].unique()),
            compare_given=compare_given,
            failures=group_failures(findings.sets),
            spans=list_spans(findings.cases).to_dict("records"),
        )
    )


def _parts(view: View) -> Iterator[tuple[str, Findings, float]]:
    """Yield the name, findings and tolerance of each data set and problem, which has one unit."""
    for name, part in view.findings.by_unit():
        if part.measured["series"].isin(view.shown).any():
            yield name, part, error_tolerance(part)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("runner.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, gap=describe_gap)
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    environment.tests["finite"] = math.isfinite
    return environment
