"""The report: one self-contained page, and each of its figures as a file."""

from base64 import b64encode

from jinja2 import Environment, PackageLoader, StrictUndefined

from evaluation.figures import render
from evaluation.figures.text import duration, number
from runner.report.exhibits import draw_exhibits
from runner.report.findings import Findings
from runner.report.ranking import best_by_size, leader, standings
from runner.report.setbacks import group_setbacks


def build_report(findings: Findings) -> dict[str, bytes]:
    """Give the contents of `report.html` and `figures/*.png` by relative path.

    To add a section, put its template in `templates/`, include it in `report.html`, and pass what
    it shows from here. To add a figure, yield it from `draw_exhibits`.
    """
    ranking = standings(findings)
    measured = ranking[ranking["cells"] > 0]
    exhibits = list(draw_exhibits(findings, ranking))
    images = {each.name: render(each.figure, "png", dpi=150, compression=6) for each in exhibits}
    page = (
        _environment()
        .get_template("report.html")
        .render(
            findings=findings,
            best=next(leader(measured).itertuples(), None),
            best_by_size=best_by_size(findings).to_dict("records"),
            ranking=ranking.to_dict("records"),
            exhibits=exhibits,
            images=images,
            setbacks=group_setbacks(findings.sets),
        )
    )
    files = {f"figures/{name}.png": image for name, image in images.items()}
    return {"report.html": page.encode(), **files}


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("runner.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number, duration=duration, base64=lambda data: b64encode(data).decode()
    )
    return environment
