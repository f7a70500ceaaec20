"""The saved selections of a sweep on networks, written by themselves."""

from pathlib import Path

from runner.report.tables import saved_selections
from runner.store.outputs import Outputs
from runner.store.results import Results


def write_selections(out: Path, results: Results) -> None:
    Outputs(out).write(saved_selections(results))
