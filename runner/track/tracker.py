"""Log runs in the background, and keep trying while MLflow is out of reach."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from methods.errors import warn
from runner.child import Child, ChildEndedError
from runner.plan.plan import PlannedSet
from runner.store.results import Results
from runner.track.destination import Destination
from runner.track.runs import Run, set_run, summary_run

_RETRY_SECONDS = 2.0
_TRIES = 3


class Tracker:
    """A queue of runs to log. They wait as functions that read the store, to take little memory."""

    def __init__(self, destination: Destination) -> None:
        self.run_ids: dict[str, str] = {}
        """The ids of the runs that are logged, by their keys."""
        self.experiment_id: str | None = None
        self.error: str | None = None
        """Why the latest attempt failed, if it did."""
        self.remedy = ""
        """What must happen before an attempt can succeed."""
        self.left_out: list[str] = []
        """The error of each run that could not be put together."""
        self._destination, self._owner = destination, destination.owner()
        self._waiting: deque[Callable[[], Run | None]] = deque([lambda: None])  # None: connect
        self._failures = 0
        self._busy_seconds = 0.0
        self._closed, self._restarting = threading.Event(), threading.Lock()
        self._writer = self._start_writer()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def log(self, run: Callable[[], Run | None]) -> None:
        self._waiting.append(run)

    def seconds_for(self, count: int) -> float:
        """The time that `count` more runs will take, at the pace so far."""
        return count * self._busy_seconds / max(len(self.run_ids), 1)

    def drain(self, meanwhile: Callable[[], None] = lambda: None) -> bool:
        """Whether all gets logged before several attempts in a row fail, one of them from now."""
        self._failures = min(self._failures, _TRIES - 1)
        while self._waiting and self._failures < _TRIES and self._thread.is_alive():
            meanwhile()
            time.sleep(0.02)
        return not self._waiting

    def close(self) -> None:
        with self._restarting:
            self._closed.set()
            self._writer.close()
        self._thread.join()

    def _work(self) -> None:
        while not self._closed.is_set():
            if not self._waiting:
                self._closed.wait(0.02)
                continue
            began = time.monotonic()
            try:
                run = self._waiting[0]()
                answer = self._ask(run and run.as_message())
            except Exception as error:  # it would come again, and must not stop the other runs
                self.left_out.append(f"{type(error).__name__}: {error}")
                self._waiting.popleft()
                continue
            self.error = answer.get("error")
            if self.error:
                self.remedy = answer["remedy"]
                self._failures += 1
                self._waiting.rotate(-1)  # one run that is refused must not hold up the rest
                self._closed.wait(_RETRY_SECONDS)
                continue
            self._failures, self.experiment_id = 0, answer["experiment_id"]
            if run:
                self.run_ids[run.key] = answer["run_id"]
                self._busy_seconds += time.monotonic() - began
            self._waiting.popleft()

    def _ask(self, message: Any) -> dict[str, Any]:
        self._writer.send(message)
        try:
            return self._writer.receive()
        except ChildEndedError:
            with self._restarting:
                if not self._closed.is_set():
                    self._writer.close()
                    self._writer = self._start_writer()
        return {"error": "the logging process ended", "remedy": "See that it has enough memory"}

    def _start_writer(self) -> Child:
        # MLflow fails if its working folder goes, as a Ray job's can. A URI may be relative to it.
        own = self._destination.database
        writer = Child("runner.track.writer", cwd=own and own.parent)
        writer.send((self._destination, self._owner))
        return writer


class SweepLog:
    """A sweep's runs: one for each set as it is finished, and the summary."""

    def __init__(self, results: Results, destination: Destination | None) -> None:
        self._results = results
        self._tracker = Tracker(destination) if destination else None
        self._sets = len(results.plan.sharing) if results.plan.experiment.track_sets else 0
        self._reachable, self._warned = True, False
        self._added: set[str] = set()

    @property
    def run_ids(self) -> Mapping[str, str]:
        return self._tracker.run_ids if self._tracker else {}

    def add_set(self, planned: PlannedSet) -> None:
        def read() -> Run | None:
            result = self._results.of(planned)
            return set_run(self._results, result) if result else None

        if self._tracker and self._sets:
            self._added.add(planned.key)
            self._tracker.log(read)

    def counts(self) -> str:
        """The progress line's part on MLflow. The first call after a failure also warns of it."""
        if self._tracker and (error := self._tracker.error) and not self._warned:
            self._warned = True
            warn(f"logging to MLflow failed ({error}). The sweep goes on, and keeps trying.")
        if not self._tracker or not self._sets:
            return ""
        outage = " (MLflow is out of reach; will try again)" if self._tracker.error else ""
        return f", {len(self.run_ids):,} logged{outage}"

    def seconds_left(self) -> float:
        return self._tracker.seconds_for(self._sets - len(self.run_ids)) if self._tracker else 0

    def wait(self, meanwhile: Callable[[], None]) -> None:
        """Log the remaining sets, also those left half done by a sweep that stopped early."""
        if self._tracker:
            for key, (planned, *_) in self._results.plan.sharing.items():
                if self._sets and key not in self._added and self._results.of(planned):
                    self.add_set(planned)
            self._reachable = self._tracker.drain(meanwhile)

    def add_summary(self, ranking: pd.DataFrame, out: Path, names: list[str]) -> str | None:
        """Log the summary, and return its address within the MLflow UI if that went well."""
        if not (tracker := self._tracker):
            return None
        if self._reachable:
            files = {name: (out / name).read_bytes() for name in names}
            current = list(tracker.run_ids)
            tracker.log(lambda: summary_run(self._results.plan, ranking, files, current))
            self._reachable = tracker.drain()
        if not self._reachable:
            warn(
                f"some runs are not in MLflow ({tracker.error}). Nothing is lost. "
                f"{tracker.remedy}; the next sweep in this folder then logs them."
            )
        if tracker.left_out:
            warn(
                f"{len(tracker.left_out):,} runs are not in MLflow, since they could not be put "
                f"together ({tracker.left_out[0]}). The tables in {out} hold their results."
            )
        summary = tracker.run_ids.get("summary")
        return summary and f"#/experiments/{tracker.experiment_id}/runs/{summary}"

    def close(self) -> None:
        if self._tracker:
            self._tracker.close()
