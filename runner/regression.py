"""Baselines: take one, keep it in a file, compare a fresh run with it, and log the verdict."""

import json
import math
import os
import subprocess
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel, ValidationError

from evaluation.grid import describe
from evaluation.scoring import minimised_distance
from methods import InputError, SelectionWarning
from runner.files.atomic import protect, write_file
from runner.plan.identity import identify
from runner.plan.plan import Plan
from runner.report.tables import TABLES
from runner.store.journal import open_store
from runner.store.results import Results, SetResult, versions
from runner.sweep_steps import Progress, RunOptions, SweepSummary, run_plan
from runner.track.destination import Destination
from runner.track.runs import Run, ranking_metrics
from runner.track.tracker import Tracker

FORMAT = 1

_ROUNDING = 1e-6


class SetFacts(BaseModel, frozen=True):
    status: str
    rows: str | None = None
    """A hash of the chosen rows' positions."""
    figures: dict[str, float] = {}
    """Both distances, and each variant's error. Less is better."""


class Baseline(BaseModel, frozen=True):
    format: int = FORMAT
    data_sha256: str
    sets: dict[str, SetFacts]
    """The sets by their names. Their ids would change with a method's revision."""


def run_afresh(
    plan: Plan, out: Path, cpus: int | None, progress: Progress
) -> tuple[SweepSummary, Baseline]:
    """Run the plan with an empty store, and copy its tables and report to `out`."""
    names = *TABLES, "report.html"
    protect(plan.inputs, [out / name for name in names])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        summary = run_plan(plan, RunOptions(folder, None, cpus=cpus), progress)
        for name in names:
            write_file(out / name, (folder / name).read_bytes())
        with open_store(folder, plan, writable=False) as store:
            sets = {each.planned.name: _facts(each) for each in Results(plan, store).each()}
    return summary, Baseline(data_sha256=plan.about_data("sha256"), sets=sets)


def _facts(result: SetResult) -> SetFacts:
    record = result.record
    figures = {name: record.get(name) for name in ("wasserstein", "moment_distance")}
    for variant, score in result.scores:
        figures[f"error {describe(variant.columns)}".strip()] = score["discretization_error"]
    return SetFacts(
        status=result.status,
        rows=identify(record["indices"]) if result.selected else None,
        figures={k: float(f"{v:.10g}") for k, v in figures.items() if v is not None and v == v},
    )


def baseline_path(experiment: Path) -> Path:
    return experiment.with_suffix(".baseline.json")


def read_baseline(path: Path) -> Baseline:
    try:
        baseline = Baseline.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"there is no baseline at {path}. Make one with `update=True`.") from None
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise InputError(
            f"{path} is no baseline ({reason}). Restore it, or pass `update=True`."
        ) from None
    if baseline.format > FORMAT:
        raise InputError(f"{path} has format {baseline.format}. Upgrade scenario-select.")
    return baseline


def write_baseline(path: Path, baseline: Baseline) -> None:
    lines = [f"{json.dumps(k)}: {facts.model_dump_json()}" for k, facts in baseline.sets.items()]
    head = baseline.model_dump_json(exclude={"sets"}).removesuffix("}")
    write_file(path, (head + ',"sets":{\n' + ",\n".join(lines) + "\n}}\n").encode())


@dataclass(frozen=True)
class Change:
    where: str
    what: str
    regression: bool = True


def compare(plan: Plan, before: Baseline, now: Baseline, tolerance: float) -> Iterator[Change]:
    """Yield what moved. A set that its time limit stopped may worsen by the share `tolerance`."""
    if before.data_sha256 != now.data_sha256:
        yield Change("the data", "changed")
    options = {planned.name: planned.series.selector.options for planned in plan.sets}
    for name in before.sets | now.sets:
        old, new = before.sets.get(name), now.sets.get(name)
        if old is None or new is None:
            yield Change(name, "is not in the baseline" if new else "is no longer run")
        elif new.status == "failed":
            yield Change(name, "failed")
        elif old.rows and new.rows and "time_limit" in (old.status, new.status):
            yield from _within_tolerance(
                name, old, new, minimised_distance(options[name]), tolerance
            )
        else:
            yield from _exactly(name, old, new)


def _exactly(name: str, old: SetFacts, new: SetFacts) -> Iterator[Change]:
    """Yield every difference, even for the better: stored sets must be what the method gives."""
    if old.status != new.status:
        yield Change(name, f"status {old.status} → {new.status}")
    elif old.rows != new.rows:
        yield Change(name, "chose other rows")
    for figure in old.figures | new.figures:
        was, now = old.figures.get(figure, math.nan), new.figures.get(figure, math.nan)
        if not math.isclose(was, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
            yield Change(name, f"{figure} {was:.7g} → {now:.7g}")


def _within_tolerance(
    name: str, old: SetFacts, new: SetFacts, objective: str | None, tolerance: float
) -> Iterator[Change]:
    """Judge only what the method minimises: two equally good sets can differ in all else."""
    was, now = (_value(facts, objective) for facts in (old, new))
    if not math.isclose(was, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
        what = f"{objective or 'total error'} {was:.4g} → {now:.4g} (time-limited)"
        yield Change(name, what, regression=not now <= was * (1 + tolerance))


def _value(facts: SetFacts, objective: str | None) -> float:
    if objective:
        return facts.figures.get(objective, math.nan)
    return sum(value for name, value in facts.figures.items() if name.startswith("error"))


def log_verdict(
    destination: Destination,
    experiment: Path,
    verdict: str,
    changes: list[Change],
    summary: SweepSummary,
    report: Path,
) -> None:
    """Log one MLflow run for a verdict, so that history can be plotted."""
    regressions = sum(change.regression for change in changes)
    moved = "".join(f"{change.where}: {change.what}\n" for change in changes)
    run = Run(
        key=uuid.uuid4().hex,
        name=f"{verdict} {datetime.now(UTC):%Y-%m-%d %H:%M}",
        params={f"version.{name}": number for name, number in versions().items()},
        tags={"kind": "regression", "verdict": verdict, "commit": _commit(experiment.parent)},
        metrics={"regressions": regressions, **ranking_metrics(summary.ranking)},
        artifacts={"changes.txt": moved.encode(), "report.html": report.read_bytes()},
        failed=bool(regressions),
    )
    with closing(Tracker(destination)) as tracker:
        tracker.log(lambda: run)
        if not tracker.drain():
            message = f"the verdict is not in MLflow ({tracker.error})."
            warnings.warn(message, SelectionWarning, stacklevel=2)


def _commit(folder: Path) -> str:
    """Give the commit of the repository that holds the experiment."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return os.environ.get("GITHUB_SHA", "unknown")
