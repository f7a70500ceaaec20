"""Baselines: take one, keep it in a file, compare a fresh run with it, and log the verdict."""

import json
import math
import os
import subprocess
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import product
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from evaluation.grid import describe
from evaluation.scoring import minimised_distance
from methods import InputError
from methods.errors import warn
from methods.problem import shortfall
from runner.atomic import protect, write_file
from runner.differences import (
    ROUNDING,
    VALUES,
    SetFacts,
    noise_in,
    selection_change,
    set_change,
    value_changes,
)
from runner.plan.grid import PlannedVariant
from runner.plan.identity import identify
from runner.plan.plan import Plan
from runner.store.journal import open_store
from runner.store.outputs import REPORT, TABLES, Outputs, check_folder
from runner.store.results import Results, SetResult, installed_version, versions
from runner.sweep_steps import Progress, RunOptions, SweepSummary, run_plan
from runner.track.destination import OWNER_FILE, Destination
from runner.track.runs import Run, ranking_metrics
from runner.track.tracker import Tracker

FORMAT = 1

_OUTPUTS = *TABLES, REPORT


class Baseline(BaseModel, frozen=True):
    format: int = FORMAT
    data_sha256: str
    sets: dict[str, SetFacts]
    """The sets by their names. Their ids would change with a method's revision."""
    failed_optima: dict[str, str] = Field({}, exclude=True)
    """Why each failed, by its name. A run that has any is never saved."""


def protect_inputs(plan: Plan, experiment: Path, baseline: Path, out: Path, update: bool) -> None:
    """Refuse an `out` or a `baseline` that would replace a file of the user's."""
    inputs = [*plan.inputs, experiment]
    outputs = [out / name for name in (*_OUTPUTS, "mlflow.db", OWNER_FILE)]
    protect(inputs, outputs)
    check_folder(out, _OUTPUTS, inputs)
    if (out / "store" / "sets.jsonl").exists():
        raise InputError(f"the output would overwrite the sweep in {out}. Choose another `out`.")
    if baseline.resolve() in {each.resolve() for each in outputs}:
        raise InputError(f"the output would overwrite {baseline}. Choose another `baseline`.")
    if update and baseline.is_file():
        # A model may read files that no plan knows of, so only a baseline is ever replaced.
        text = baseline.read_bytes()
        is_baseline = baseline.name.endswith(".baseline.json") or b'"data_sha256"' in text
        if any(map(baseline.samefile, filter(Path.exists, inputs))) or (text and not is_baseline):
            raise InputError(
                f"`update=True` would overwrite {baseline}, which is no baseline. "
                "Choose another `baseline`."
            )


def run_afresh(
    plan: Plan, out: Path, cpus: int | None, progress: Progress, in_process: bool = False
) -> tuple[SweepSummary, Baseline]:
    """Run the plan with an empty store, and copy its tables and report to `out`."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        summary = run_plan(
            plan, RunOptions(folder, None, cpus=cpus, in_process=in_process), progress
        )
        Outputs(out).write({name: (folder / name).read_bytes() for name in _OUTPUTS})
        with open_store(folder, plan, writable=False) as store:
            return summary, baseline_of(Results(plan, store))


def baseline_of(results: Results) -> Baseline:
    """The facts of a plan that has been run."""
    plan, failed = results.plan, {}
    for case, variant in product(plan.cases, plan.variants if plan.experiment.optimum else []):
        record = results.store["optima"].get(results.optimum_id(case, variant))
        if record and record["status"] == "failed":
            failed[_named(f"the optimum at {case.title}", variant)] = record["message"]
    sets = {each.planned.name: _facts(each) for each in results.each()}
    return Baseline(data_sha256=plan.about_data("sha256"), sets=sets, failed_optima=failed)


def _facts(result: SetResult) -> SetFacts:
    record = result.record
    figures = {
        name: record.get(name) for name in ("wasserstein", "moment_distance", "energy_score")
    }
    values: dict[str, float] = {}
    for variant, score in result.scores:
        figures[_named("error", variant)] = score["discretization_error"]
        values |= {_named(name, variant): score[name] for name in VALUES}
    return SetFacts(
        status=result.status,
        rows=identify(record["indices"]) if result.selected else None,
        figures=_rounded(figures),
        probabilities=[round(share, 10) for share in record.get("probabilities", ())],
        values=_rounded(values),
    )


def _named(figure: str, variant: PlannedVariant) -> str:
    return f"{figure} {describe(variant.columns)}".strip()


def _rounded(figures: Mapping[str, float | None]) -> dict[str, float]:
    return {k: float(f"{v:.10g}") for k, v in figures.items() if v is not None and v == v}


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
    for name, message in now.failed_optima.items():
        yield Change(name, f"failed: {message}")
    if not any(facts.rows for facts in now.sets.values()):
        yield Change("the experiment", "made no set, so there is nothing to compare")
    options = {planned.name: planned.series.selector.options for planned in plan.sets}
    pairs = [(before.sets[name], new) for name, new in now.sets.items() if name in before.sets]
    # An optimum, or a decision on an unchanged set, shows whether the problem has changed.
    problem_is_checked = any(_same_set(old, new) or _errors(old) for old, new in pairs)
    noise = noise_in(facts.values or {} for facts in before.sets.values())
    for name in before.sets | now.sets:
        old, new = before.sets.get(name), now.sets.get(name)
        if old is None or new is None:
            yield Change(name, "is not in the baseline" if new else "is no longer run")
        elif new.status == "failed":
            yield Change(name, "failed")
        elif old.rows and new.rows and "time_limit" in (old.status, new.status):
            objective = minimised_distance(options[name])
            yield from _within_tolerance(name, old, new, objective, tolerance)
            yield from _values(name, old, new, noise, "" if _same_set(old, new) else "optimum")
            if not _errors(old) and not (objective and problem_is_checked):
                yield from _out_of_sample(name, old, new, plan.variants, tolerance)
        else:  # even a change for the better counts: stored sets must be what the method gives
            moved = set_change(old, new), *value_changes(old.figures, new.figures, {})
            yield from (Change(name, what) for what in moved if what)
            yield from _values(name, old, new, noise)
    if unjudged := sum(
        bool(old.rows) and old.values is None and not _errors(old) for old, _ in pairs
    ):
        warn(
            f"the baseline holds neither errors nor out-of-sample values for {unjudged:,} sets, so "
            "their decisions were not compared. Renew it with `update=True`."
        )


def _same_set(old: SetFacts, new: SetFacts) -> bool:
    return bool(old.rows) and not selection_change(old, new)


def _errors(facts: SetFacts) -> list[float]:
    return [value for name, value in facts.figures.items() if name.startswith("error")]


def _values(
    name: str, old: SetFacts, new: SetFacts, noise: Mapping[str, float], only: str = ""
) -> Iterator[Change]:
    """Yield the differences in the values whose names start with `only`, if both have values."""
    if old.values is not None and new.values is not None:
        was, now = (
            {k: v for k, v in values.items() if k.startswith(only)}
            for values in (old.values, new.values)
        )
        yield from (Change(name, what) for what in value_changes(was, now, noise))


def _within_tolerance(
    name: str, old: SetFacts, new: SetFacts, objective: str | None, tolerance: float
) -> Iterator[Change]:
    """Judge what the method minimises: two equally good sets can differ in all else."""
    if objective is None and not _errors(old):
        if old.values is None and not _same_set(old, new):
            yield Change(name, "chose other rows, and the baseline holds nothing to judge them by")
        return
    was, now = (
        facts.figures.get(objective, math.nan) if objective else sum(_errors(facts) or [math.nan])
        for facts in (old, new)
    )
    if not math.isclose(was, now, rel_tol=ROUNDING, abs_tol=ROUNDING):
        what = f"{objective or 'total error'} {was:.4g} → {now:.4g} (time-limited)"
        yield Change(name, what, regression=not now <= was * (1 + tolerance))


def _out_of_sample(
    name: str, old: SetFacts, new: SetFacts, variants: list[PlannedVariant], tolerance: float
) -> Iterator[Change]:
    """Judge a time-limited set that has changed by its decisions, where there is no error."""
    for variant in () if _same_set(old, new) else variants:
        figure = _named("out_of_sample", variant)
        was, now = ((facts.values or {}).get(figure, math.nan) for facts in (old, new))
        if was == was and not math.isclose(was, now, rel_tol=ROUNDING):
            worse = not shortfall(variant.sense, now, was) <= tolerance * abs(was)
            what = f"{figure} {was:.4g} → {now:.4g} (time-limited)".replace(" nan", " infeasible")
            yield Change(name, what, regression=worse)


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
    # These two decide no result, but they may explain a change in the times.
    packages = versions() | {name: installed_version(name) for name in ("ray", "mlflow")}
    run = Run(
        key=uuid.uuid4().hex,
        name=f"{verdict} {datetime.now(UTC):%Y-%m-%d %H:%M}",
        params={f"version.{name}": number for name, number in packages.items()},
        tags={"kind": "regression", "verdict": verdict, "commit": _commit(experiment.parent)},
        metrics={"regressions": regressions, **ranking_metrics(summary.ranking)},
        artifacts={"changes.txt": moved.encode(), "report.html": report.read_bytes()},
        failed=bool(regressions),
    )
    with closing(Tracker(destination)) as tracker:
        tracker.log(lambda: run)
        if not tracker.drain():
            warn(
                f"the verdict is not in MLflow ({tracker.error}). "
                f"{tracker.remedy}, so that the next one is."
            )
        for error in tracker.left_out:
            warn(f"the verdict is not in MLflow, since it could not be put together ({error}).")


def _commit(folder: Path) -> str:
    """The commit of the repository that holds the experiment."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return os.environ.get("GITHUB_SHA", "unknown")
