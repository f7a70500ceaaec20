"""A planned sweep from end to end: generate → evaluate → store → MLflow, tables and report."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import pandas as pd

from methods import InputError, SelectionWarning
from runner.execute.executors import Executor, InProcess, OnRay, cluster_address
from runner.execute.jobs import Workload
from runner.execute.stages import Stages
from runner.files.atomic import protect
from runner.plan.plan import Plan
from runner.report.publish import publish
from runner.report.tables import TABLES
from runner.store.journal import open_store
from runner.store.results import Results
from runner.track.destination import OWNER_FILE, Destination
from runner.track.tracker import SweepLog

_FAILURES_SHOWN = 10


@dataclass(frozen=True)
class RunOptions:
    """Where and how a plan is run. None of it changes a result."""

    out: Path
    destination: Destination | None
    """Where the runs are logged, or None to log nothing."""
    address: str | None = None
    cpus: int | None = None
    in_process: bool = False
    fail_fast: bool = False

    def __post_init__(self) -> None:
        if self.in_process and self.address:
            raise InputError("`in_process` uses no Ray, so leave `address` out.")
        if self.cpus is not None and not (isinstance(self.cpus, int) and self.cpus > 0):
            raise InputError(f"`cpus` must be a whole number above 0, not {self.cpus!r}.")


@dataclass(frozen=True)
class SweepSummary:
    """How a sweep ended."""

    ranking: pd.DataFrame
    failures: list[str]
    summary_page: str | None
    """The summary run's address within the MLflow UI, if it was logged."""


class Progress:
    """Tells how a sweep goes: in occasional lines, which come ever more seldom."""

    def __init__(self, tell: Callable[[str], object]) -> None:
        self.tell = tell
        self._began = time.monotonic()
        self._due = self._began + 3

    def tick(self, state: Callable[[], tuple[str, float | None]]) -> None:
        """Show the counts and the seconds left that `state` gives, if it is time to."""
        if time.monotonic() >= self._due:
            (counts, left), elapsed = state(), time.monotonic() - self._began
            counts += "" if left is None else f", about {timedelta(seconds=round(left))} left"
            self._due = time.monotonic() + self._show(
                counts, elapsed, math.inf if left is None else left
            )

    def _show(self, text: str, elapsed: float, left: float) -> float:
        """Show the text, and give the seconds until the next."""
        self.tell(text)
        return min(max(elapsed / 10, 10), 300)


def run_plan(plan: Plan, options: RunOptions, progress: Progress) -> SweepSummary:
    """Compute what the store lacks, and bring the tables, the report and MLflow up to date."""
    out = options.out
    protect(plan.inputs, [out / name for name in (*TABLES, "report.html", "mlflow.db", OWNER_FILE)])
    # PyPSA would read some of the tables as parts of a network in that folder.
    protect([path for each in plan.datasets for path in each.source.path], [out])
    with ExitStack() as stack:
        store = stack.enter_context(open_store(out, plan, writable=True))
        if damaged := sum(journal.damaged_lines for journal in store.values()):
            message = f"{damaged} damaged lines in the store; their jobs will run again."
            warnings.warn(message, SelectionWarning, stacklevel=3)
        results = Results(plan, store)
        log = stack.enter_context(closing(SweepLog(results, options.destination)))
        stages = Stages(results, log.add_set)
        to_do = f"{stages.to_do['sets']:,} of {len(plan.sharing):,} sets to generate"
        progress.tell(f"{plan.experiment.name}: {to_do}.")

        def tick(executor: Executor | None = None) -> None:
            progress.tick(lambda: _state(stages, log, executor))

        if stages.backlog:
            with closing(_executor(plan, options, stages)) as executor:
                while executor.busy and not (options.fail_fast and stages.failures):
                    for job, record in executor.step():
                        stages.record(job, record)
                        if record["status"] == "failed" and len(stages.failures) <= _FAILURES_SHOWN:
                            progress.tell(f"failed: {stages.failures[-1]}")
                    tick(executor)
        log.wait(tick)
        for message in stages.undrawn[:1]:
            message = f"{len(stages.undrawn):,} plots are left out. The first was {message}"
            warnings.warn(message, SelectionWarning, stacklevel=3)
        ranking, files = publish(out, results, log.run_ids, in_process=options.in_process)
        return SweepSummary(ranking, stages.failures, log.add_summary(ranking, out, files))


def _state(stages: Stages, log: SweepLog, executor: Executor | None) -> tuple[str, float | None]:
    """Say what has been done, and estimate the seconds left if that can be known."""
    counts = stages.counts() + log.counts()
    if executor and executor.waiting_for:
        return f"{counts}, waiting for {executor.waiting_for}", None
    computing = executor.seconds_left(stages.unplanned_seconds()) if executor else 0
    return counts, max(computing, log.seconds_left())


def _executor(plan: Plan, options: RunOptions, stages: Stages) -> Executor:
    if options.in_process:
        return InProcess(stages.backlog, Workload.of(plan))
    workload = Workload.of(plan, remote=bool(cluster_address(options.address)))
    return OnRay(stages.backlog, workload, options.address, options.cpus)
