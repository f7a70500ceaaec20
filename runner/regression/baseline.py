"""A baseline: what each set of an experiment was, in a file that reads well in a diff."""

import json
from pathlib import Path

from pydantic import BaseModel, ValidationError

from evaluation.grid import describe
from methods import InputError
from runner.planning.identity import identify
from runner.store.results import Results, SetResult
from runner.writing.atomic import write_file

FORMAT = 1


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
    """By series, dimension, size and seed; not by id, which a method's revision would change."""


def take_baseline(results: Results) -> Baseline:
    sets = {each.planned.name: _facts(each) for each in results.each()}
    return Baseline(data_sha256=results.plan.data.sha256, sets=sets)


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
        raise InputError(f"there is no baseline at {path}. Make one with --update.") from None
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise InputError(
            f"{path} is no baseline ({reason}). Restore it, or pass --update."
        ) from None
    if baseline.format > FORMAT:
        raise InputError(f"{path} has format {baseline.format}. Upgrade scenario-select.")
    return baseline


def write_baseline(path: Path, baseline: Baseline) -> None:
    lines = [f"{json.dumps(k)}: {facts.model_dump_json()}" for k, facts in baseline.sets.items()]
    head = baseline.model_dump_json(exclude={"sets"}).removesuffix("}")
    write_file(path, (head + ',"sets":{\n' + ",\n".join(lines) + "\n}}\n").encode())
