"""A sweep from end to end: plan → generate → evaluate → store → MLflow, tables and report."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from runner.execution.cluster import ray_running
from runner.execution.jobs import Workload
from runner.execution.progress import ProgressDisplay
from runner.execution.stages import Stages
from runner.interruption import stop_on_signals
from runner.planning.plan import Plan, PlannedSet
from runner.report.findings import Findings
from runner.report.tables import TABLES
from runner.store.folder import open_store
from runner.store.results import Results
from runner.terminal import note
from runner.tracking.destination import Destination
from runner.tracking.runs import Run, set_run, summary_run
from runner.tracking.tracker import Tracker
from runner.writing.atomic import protect

_FAILURES_SHOWN = 10


@dataclass(frozen=True)
class Setting:
    """Where and how a plan is run. None of it changes a result."""

    out: Path
    destination: Destination
    address: str | None = None
    cpus: int | None = None
    fail_fast: bool = False


@dataclass(frozen=True)
class Outcome:
    findings: Findings
    ranking: pd.DataFrame
    failures: list[str]
    summary_page: str | None
    """The summary run's address within the MLflow UI, if it was logged."""


def run_sweep(plan: Plan, setting: Setting) -> Outcome:
    protect(filter(None, [plan.data.path]), [setting.out / name for name in TABLES])
    with (
        open_store(setting.out, writable=True) as store,
        closing(Tracker(setting.destination)) as tracker,
    ):
        if damaged := sum(journal.damaged_lines for journal in store.values()):
            note(
                f"warning: {damaged} damaged lines of the store are ignored; their jobs run again."
            )
        return _Sweep(Results(plan, store), setting, tracker).run()


class _Sweep:
    def __init__(self, results: Results, setting: Setting, tracker: Tracker) -> None:
        self._results, self._plan = results, results.plan
        self._setting, self._tracker = setting, tracker
        self._stages = Stages(results, self._track)
        self._progress = ProgressDisplay()
        self._outage_noted = False

    def run(self) -> Outcome:
        sets = len(self._plan.sharing)
        note(f"{self._plan.name}: {self._stages.to_do['sets']:,} of {sets:,} sets to generate.")
        with self._progress:
            if self._stages.backlog:
                self._compute()
            logged = self._tracker.drain(lambda: self._show_progress(0))
        return self._conclude(logged=logged)

    def _compute(self) -> None:
        plan, stages = self._plan, self._stages
        with ray_running(self._setting.address, self._setting.cpus):
            from runner.execution.scheduler import Scheduler  # imports Ray, so only now

            stop_on_signals()  # Ray has put in handlers of its own
            workload = Workload(plan.data.samples, [variant.problem for variant in plan.variants])
            scheduler = Scheduler(stages.backlog, workload, self._setting.cpus)
            while scheduler.busy and not (self._setting.fail_fast and stages.failures):
                for job, record in scheduler.step():
                    stages.record(job, record)
                    if record["status"] == "failed" and len(stages.failures) <= _FAILURES_SHOWN:
                        note(f"failed: {stages.failures[-1]}")
                if self._progress.due:
                    self._show_progress(scheduler.seconds_left(stages.unplanned_seconds()))

    def _track(self, planned: PlannedSet) -> None:
        def read() -> Run | None:
            result = self._results.of(planned)
            return set_run(self._results, result) if result else None

        if self._plan.experiment.track_sets:
            self._tracker.log(read)

    def _show_progress(self, seconds_left: float) -> None:
        if not self._progress.due:
            return
        tracker, to_do, sets = self._tracker, self._stages.to_do, len(self._plan.sharing)
        if tracker.error and not self._outage_noted:
            note("warning: MLflow is out of reach. The sweep goes on, and runs are logged later.")
        self._outage_noted = bool(tracker.error)
        solutions = sets * len(self._plan.variants)
        counts = f"{sets - to_do['sets']:,}/{sets:,} sets"
        counts += f", {solutions - to_do['evaluations']:,}/{solutions:,} solved"
        if self._plan.experiment.track_sets:
            counts += f", {len(tracker.run_ids):,} logged"
            seconds_left = max(seconds_left, tracker.seconds_for(sets - len(tracker.run_ids)))
        self._progress.show(counts, seconds_left)

    def _conclude(self, *, logged: bool) -> Outcome:
        from runner.report.publish import publish  # imports matplotlib, so only now
        from runner.report.ranking import rank

        out, tracker = self._setting.out, self._tracker
        findings, names = publish(out, self._results, dict(tracker.run_ids))
        ranking, page = rank(findings), None
        if logged:
            files = {name: (out / name).read_bytes() for name in names}
            tracker.log(lambda: summary_run(self._plan, ranking, files))
            logged = tracker.drain()
        if logged:
            page = f"#/experiments/{tracker.experiment_id}/runs/{tracker.run_ids['summary']}"
        else:
            note(
                f"warning: some runs are not in MLflow ({str(tracker.error)[:300]}). "
                "Nothing is lost: run the same command again to log them."
            )
        return Outcome(findings, ranking, self._stages.failures, page)
