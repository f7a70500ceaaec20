"""Write a sweep's tables, figures and self-contained report into its folder."""

from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import pandas as pd

from evaluation.grid import describe
from runner.files.atomic import write_file
from runner.plan.plan import Plan
from runner.report.findings import Findings
from runner.report.page import build_report
from runner.report.ranking import rank
from runner.report.tables import TABLES, gaps_as_errors, has_gaps, tabulate, write_tables
from runner.store.results import Results

_PACKAGES = "scenario-select", "numpy", "numba", "scikit-learn", "highspy", "pyomo", "ray", "mlflow"
_FIGURE_PREFIXES = "error-", "generation-time", "split-by-", "solutions-"


def publish(
    out: Path, results: Results, run_ids: Mapping[str, str]
) -> tuple[pd.DataFrame, list[str]]:
    """Give the ranking, and the files written, relative to `out`."""
    plan = results.plan
    sets, scores = tabulate(results, run_ids)
    write_tables(out, results, sets, scores)
    optima = [row for dimension in plan.data.samples for row in results.optimum_rows(dimension)]
    findings = Findings(
        name=plan.name,
        description=plan.experiment.description,
        facts=_facts(plan),
        generated_data=not plan.data.paths,
        sets=sets,
        results=gaps_as_errors(scores),
        optima=pd.DataFrame(optima),
        variant_columns=tuple(plan.variants[0].columns),
        plot=plan.variants[0].problem.plot,
        sense=plan.variants[0].problem.sense,
        against_best_found=has_gaps(scores),
        error_tolerance=plan.experiment.error_tolerance,
        holdout=plan.data.holdout,
    )
    files = build_report(findings)
    for name, content in files.items():
        write_file(out / name, content)
    for figure in out.glob("figures/*.png"):
        if figure.name.startswith(_FIGURE_PREFIXES) and f"figures/{figure.name}" not in files:
            figure.unlink()  # of an earlier grid
    ranking = rank(findings)
    if findings.against_best_found:
        ranking.columns = ranking.columns.str.replace("_error", "_gap_to_best_found")
    return ranking, [*TABLES, *files]


def versions() -> dict[str, str]:
    """Those of the packages that decide the results."""
    found = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:  # as for this one, when a Ray job carries its source
            found[package] = "not installed"
    return found


def _facts(plan: Plan) -> dict[str, str]:
    experiment = plan.experiment
    parameters = {name: value for name, value in experiment.problem.items() if name != "name"}
    problem = Path(experiment.problem["name"]).name
    grid = {"dimensions": list(plan.data.samples), "sizes": experiment.sizes}
    return {
        "Data": plan.data.description,
        "Read as": plan.data.reading,
        "Data hash": plan.data.sha256,
        "Problem": f"{problem}, with {describe(parameters)}" if parameters else problem,
        "Grid": describe(grid | {"seeds": experiment.seeds}),
        "Methods": "; ".join(f"{k}: {describe(table)}" for k, table in experiment.methods.items()),
        "Versions": ", ".join(f"{name} {number}" for name, number in versions().items()),
    }
