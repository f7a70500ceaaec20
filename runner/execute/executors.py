"""Keep the workers fed, and decide what a lost task means for its jobs."""

import time
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray

from runner.execute.backlog import Backlog
from runner.execute.jobs import Job, Workload, failure, run_batch
from runner.store.journal import Record

ATTEMPTS = 3

_SLOTS_PER_CPU = 2  # one task runs while the next is on its way
_LONG_SECONDS = 2
_POLL_SECONDS, _RECOUNT_SECONDS = 0.2, 5

# The driver owns the retries: Ray would also retry a job that was killed at its hard limit.
_run_batch = ray.remote(num_cpus=1, max_retries=0)(run_batch)


@dataclass
class _Task:
    jobs: deque[Job]
    """Those not yet reported; the first is running."""
    slots: int
    since: float | None = None
    """When the first of `jobs` started."""


class Scheduler:
    def __init__(self, backlog: Backlog, workload: Workload, most_cpus: int | None) -> None:
        self._backlog, self._most_cpus = backlog, most_cpus
        self._workload = ray.put(workload)
        self._tasks: dict[Any, _Task] = {}
        self._losses: Counter[str] = Counter()
        self._recount()

    @property
    def busy(self) -> bool:
        return bool(self._tasks or self._backlog)

    def step(self) -> Iterator[tuple[Job, Record]]:
        """Submit what there is room for, wait briefly, and yield the jobs that have ended."""
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._recount()
        self._submit()
        ready, _ = ray.wait(list(self._tasks), timeout=_POLL_SECONDS)
        if ready:  # asking for one would favour the oldest task, and let the others' news grow old
            ready, _ = ray.wait(list(self._tasks), num_returns=len(self._tasks), timeout=0)
        for stream in ready:
            yield from self._read(stream)

    def seconds_left(self, more_work: float) -> float:
        """An estimate, given the seconds of work that are not in the backlog yet."""
        now = time.monotonic()
        running = [
            max(sum(self._backlog.expected(job.family) for job in task.jobs) - elapsed, 0)
            for task in self._tasks.values()
            for elapsed in [now - (task.since or now)]
        ]
        return max([(self._backlog.seconds() + more_work + sum(running)) / self.cpus, *running])

    def _recount(self) -> None:
        """Nodes come and go."""
        available = max(int(ray.cluster_resources().get("CPU", 0)), 1)
        self.cpus = min(available, self._most_cpus or available)
        # On a cluster with CPUs to spare, a task that was meant to wait would run.
        self._slots_per_cpu = _SLOTS_PER_CPU if self.cpus == available else 1
        self._counted = time.monotonic()

    def _submit(self) -> None:
        free = self.cpus * self._slots_per_cpu - sum(task.slots for task in self._tasks.values())
        while self._backlog:
            # Nothing may queue behind a long job: it takes its CPU's slots all for itself.
            long = self._backlog.expected(self._backlog.next.family) >= _LONG_SECONDS
            slots = self._slots_per_cpu if long else 1
            if slots > free:
                return
            free -= slots
            jobs = self._backlog.take_batch(self.cpus)
            self._tasks[_run_batch.remote(self._workload, jobs)] = _Task(deque(jobs), slots)

    def _read(self, stream: Any) -> Iterator[tuple[Job, Record]]:
        task = self._tasks[stream]
        try:
            report = ray.get(next(stream))
        except (ray.exceptions.RayError, StopIteration) as error:
            del self._tasks[stream]
            yield from self._recover(task, error)
            return
        task.since = time.monotonic()
        if report is not None:
            job, (record, seconds) = task.jobs.popleft(), report
            self._backlog.observe(job, seconds)
            if not task.jobs:
                del self._tasks[stream]
            yield job, record

    def _recover(self, task: _Task, error: Exception) -> Iterator[tuple[Job, Record]]:
        """Only the job that was running is blamed. A hard limit and a crash look alike to Ray."""
        suspect = task.jobs.popleft()
        for job in task.jobs:
            self._backlog.add(job)
        elapsed, limit = time.monotonic() - (task.since or time.monotonic()), suspect.hard_limit
        self._losses[suspect.id] += 1
        if elapsed >= limit - min(0.2 * limit, 1):
            yield suspect, failure(f"timed out: killed at its hard limit of {limit:g} s")
        elif self._losses[suspect.id] < ATTEMPTS:
            self._backlog.add(suspect, alone=True)
        else:
            cause = getattr(error, "cause", None) or error
            reason = f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"
            yield suspect, failure(f"its worker was lost {ATTEMPTS} times ({reason})")
