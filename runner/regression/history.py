"""One MLflow run for each verdict, so that history can be plotted."""

import os
import subprocess
import uuid
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from runner.command_line.terminal import note
from runner.regression.comparison import Change
from runner.report.publish import versions
from runner.sweeping import Outcome
from runner.tracking.destination import Destination
from runner.tracking.runs import Run, ranking_metrics
from runner.tracking.tracker import Tracker


def log_verdict(
    destination: Destination,
    experiment: Path,
    verdict: str,
    changes: list[Change],
    outcome: Outcome,
    report: Path,
) -> None:
    regressions = sum(change.regression for change in changes)
    moved = "".join(f"{change.where}: {change.what}\n" for change in changes)
    run = Run(
        key=uuid.uuid4().hex,
        name=f"{verdict} {datetime.now(UTC):%Y-%m-%d %H:%M}",
        params={f"version.{name}": number for name, number in versions().items()},
        tags={"kind": "regression", "verdict": verdict, "commit": _commit(experiment.parent)},
        metrics={"regressions": regressions, **ranking_metrics(outcome.ranking)},
        artifacts={"changes.txt": moved.encode(), "report.html": report.read_bytes()},
        failed=bool(regressions),
    )
    with closing(Tracker(destination)) as tracker:
        tracker.log(lambda: run)
        if not tracker.drain():
            note(f"warning: the verdict is not in MLflow ({tracker.error}).")


def _commit(folder: Path) -> str:
    """That of the repository which holds the experiment."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return os.environ.get("GITHUB_SHA", "unknown")
