"""A sweep's runs: one for each set as it is finished, and the summary."""

from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from runner.command_line.terminal import note
from runner.planning.plan import PlannedSet
from runner.store.results import Results
from runner.tracking.destination import Destination
from runner.tracking.runs import Run, set_run, summary_run
from runner.tracking.tracker import Tracker


class SweepLog:
    def __init__(self, results: Results, destination: Destination | None) -> None:
        self._results = results
        self._tracker = Tracker(destination) if destination else None
        self._sets = len(results.plan.sharing) if results.plan.experiment.track_sets else 0
        self._reachable = True

    @property
    def run_ids(self) -> Mapping[str, str]:
        return self._tracker.run_ids if self._tracker else {}

    def add_set(self, planned: PlannedSet) -> None:
        def read() -> Run | None:
            result = self._results.of(planned)
            return set_run(self._results, result) if result else None

        if self._tracker and self._sets:
            self._tracker.log(read)

    def counts(self) -> str:
        if not self._tracker or not self._sets:
            return ""
        outage = " (MLflow is out of reach; will try again)" if self._tracker.error else ""
        return f", {len(self.run_ids):,} logged{outage}"

    def seconds_left(self) -> float:
        return self._tracker.seconds_for(self._sets - len(self.run_ids)) if self._tracker else 0

    def wait(self, meanwhile: Callable[[], None]) -> None:
        if self._tracker:
            self._reachable = self._tracker.drain(meanwhile)

    def add_summary(self, ranking: pd.DataFrame, out: Path, names: list[str]) -> str | None:
        """Give the run's address within the MLflow UI, if it could be logged."""
        if not (tracker := self._tracker):
            return None
        if self._reachable:
            files = {name: (out / name).read_bytes() for name in names}
            tracker.log(lambda: summary_run(self._results.plan, ranking, files))
            if tracker.drain():
                return f"#/experiments/{tracker.experiment_id}/runs/{tracker.run_ids['summary']}"
        note(
            f"warning: some runs are not in MLflow ({str(tracker.error)[:300]}). "
            "Nothing is lost: run the same command again to log them."
        )
        return None

    def close(self) -> None:
        if self._tracker:
            self._tracker.close()
