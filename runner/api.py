"""A sweep from end to end: plan → generate → evaluate → store → MLflow, tables and report."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from runner.cli.progress import ProgressDisplay
from runner.cli.terminal import note, stop_requested
from runner.execute.cluster import ray_running
from runner.execute.jobs import Workload
from runner.execute.stages import Stages
from runner.files.atomic import protect
from runner.plan.plan import Plan
from runner.report.tables import TABLES
from runner.store.journal import open_store
from runner.store.results import Results
from runner.track.destination import Destination
from runner.track.tracker import SweepLog

_FAILURES_SHOWN = 10


@dataclass(frozen=True)
class Setting:
    """Where and how a plan is run. None of it changes a result."""

    out: Path
    destination: Destination | None
    """None to log nothing."""
    address: str | None = None
    cpus: int | None = None
    fail_fast: bool = False


@dataclass(frozen=True)
class Outcome:
    ranking: pd.DataFrame
    failures: list[str]
    summary_page: str | None
    """The summary run's address within the MLflow UI, if it was logged."""


def run_sweep(plan: Plan, setting: Setting) -> Outcome:
    out = setting.out
    protect(plan.inputs, [out / name for name in TABLES])
    with ExitStack() as stack:
        store = stack.enter_context(open_store(out, writable=True))
        if damaged := sum(journal.damaged_lines for journal in store.values()):
            note(f"warning: {damaged} damaged lines in the store; their jobs will run again.")
        results = Results(plan, store)
        log = stack.enter_context(closing(SweepLog(results, setting.destination)))
        stages = Stages(results, log.add_set)
        note(f"{plan.name}: {stages.to_do['sets']:,} of {len(plan.sharing):,} sets to generate.")

        with ProgressDisplay() as progress:

            def show(seconds_left: Callable[[], float]) -> None:
                if stop_requested():  # and a finaliser or a library swallowed the exception
                    raise KeyboardInterrupt
                if progress.due:
                    counts = stages.counts() + log.counts()
                    progress.show(counts, max(seconds_left(), log.seconds_left()))

            if stages.backlog:
                _compute(plan, setting, stages, show)
            log.wait(lambda: show(lambda: 0))

        from runner.report.publish import publish  # imports matplotlib, so only now

        ranking, files = publish(out, results, log.run_ids)
        return Outcome(ranking, stages.failures, log.add_summary(ranking, out, files))


def _compute(
    plan: Plan, setting: Setting, stages: Stages, show: Callable[[Callable[[], float]], None]
) -> None:
    with ray_running(setting.address, setting.cpus):
        from runner.execute.executors import Scheduler  # imports Ray, so only now

        workload = Workload(plan.data.samples, [variant.problem for variant in plan.variants])
        scheduler = Scheduler(stages.backlog, workload, setting.cpus)
        while scheduler.busy and not (setting.fail_fast and stages.failures):
            for job, record in scheduler.step():
                stages.record(job, record)
                if record["status"] == "failed" and len(stages.failures) <= _FAILURES_SHOWN:
                    note(f"failed: {stages.failures[-1]}")
            show(lambda: scheduler.seconds_left(stages.unplanned_seconds()))
