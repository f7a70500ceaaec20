"""The report: one self-contained page, and each of its figures as a file."""

import math
from base64 import b64encode

from jinja2 import Environment, PackageLoader, StrictUndefined

from evaluation.figures.text import duration, number, percent, score
from runner.report import evidence
from runner.report.details import (
    compare_given,
    compare_metrics,
    count_infeasible,
    group_failures,
    list_spans,
)
from runner.report.figures import as_image, draw_figures
from runner.report.findings import Findings, choose_wording
from runner.report.ranking import best_by_size, leader, standings, standings_by
from runner.store.results import describe_gap


def build_report(findings: Findings) -> dict[str, bytes]:
    """Give the contents of `report.html` and `figures/*.png` by relative path.

    To add a section, put its template in `templates/`, include it in `report.html`, and pass what
    it shows from here. To add a figure, yield it from `draw_figures`.
    """
    ranking = standings(findings)
    measured = ranking[ranking["cells"] > 0]
    figures = list(draw_figures(findings, ranking))
    images = {each.name: as_image(each.figure) for each in figures}
    page = (
        _environment()
        .get_template("report.html")
        .render(
            findings=findings,
            words=choose_wording(findings),
            best=next(leader(measured).itertuples(), None),
            best_by_size=best_by_size(findings).to_dict("records"),
            ranking=ranking.to_dict("records"),
            figures=figures,
            images=images,
            failures=group_failures(findings.sets),
            infeasibility=count_infeasible(findings).to_dict("records"),
            by_dataset=standings_by(findings, "dataset").to_dict("records"),
            spans=list_spans(findings.cases).to_dict("records"),
            metrics=None if measured.empty else compare_metrics(findings),
            evidence={name: _evidence(part) for name, part in findings.by_dataset().items()},
        )
    )
    files = {f"figures/{name}.png": image for name, image in images.items()}
    return {"report.html": page.encode(), **files}


def _evidence(findings: Findings) -> dict[str, object]:
    """Give what the page says of one data set, in that data set's own units."""
    tolerance = evidence.error_tolerance(findings)
    sizes = evidence.sufficient_sizes(findings, tolerance)
    return {
        "tolerance": tolerance,
        "sufficient": sizes.to_dict("records"),
        "winners": evidence.first_to_suffice(findings, sizes).to_dict("records"),
        "stability": [evidence.stability(findings, c) for c in ("in_sample", "out_of_sample")],
        "optimism": evidence.optimism(findings),
        "given_sets": list(compare_given(findings)),
    }


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("runner.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, score=score, percent=percent, duration=duration)
    environment.filters["gap"] = describe_gap
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    environment.tests["finite"] = math.isfinite
    return environment
