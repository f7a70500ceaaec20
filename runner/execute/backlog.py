"""The jobs that wait: in what order they go, which travel together, and how long they will take."""

import heapq
import itertools
from collections import Counter

from runner.execute.jobs import Job

_BATCH_SECONDS, _BATCH_JOBS = 0.5, 200
_FIRST_GUESS = 0.05


class Backlog:
    """A queue of jobs, which learns how long each family of them takes."""

    def __init__(self) -> None:
        self._heap: list[tuple[tuple[bool, bool, float], int, Job]] = []
        self._arrivals = itertools.count()
        self._alone: set[str] = set()
        self._waiting: Counter[str] = Counter()
        self._limits: dict[str, float] = {}
        self._finished: Counter[str] = Counter()
        self._seconds: dict[str, float] = {}

    def __bool__(self) -> bool:
        return bool(self._heap)

    @property
    def next(self) -> Job:
        return self._heap[0][-1]

    def add(self, job: Job, *, alone: bool = False) -> None:
        """Queue a job: optima first, then later stages of existing sets, then the longest sets."""
        rank = job.kind != "optima", job.kind == "sets", -(job.time_limit or 0)
        heapq.heappush(self._heap, (rank, next(self._arrivals), job))
        self._waiting[job.family] += 1
        if job.time_limit:
            self._limits[job.family] = job.time_limit
        if alone:
            self._alone.add(job.id)

    def take_batch(self, workers: int) -> list[Job]:
        """Take enough cheap jobs to repay a task's overhead, but not so many that workers idle."""
        most = min(_BATCH_JOBS, len(self._heap) // workers)
        batch = [self._pop()]
        seconds = self.expected(batch[0].family)
        while len(batch) < most and self._cheap(batch[0]) and self._cheap(self.next):
            seconds += self.expected(self.next.family)
            if seconds > _BATCH_SECONDS:
                break
            batch.append(self._pop())
        return batch

    def observe(self, job: Job, seconds: float) -> None:
        self._finished[job.family] += 1
        self._seconds[job.family] = self._seconds.get(job.family, 0) + seconds

    def expected(self, family: str) -> float:
        """Give the seconds for one job: the mean so far, or else the time limit."""
        if family in self._seconds:
            return self._seconds[family] / self._finished[family]
        return self._limits.get(family, _FIRST_GUESS)

    def seconds(self) -> float:
        """Estimate how long one worker would take for all that waits."""
        return sum(count * self.expected(family) for family, count in self._waiting.items())

    def _cheap(self, job: Job) -> bool:
        return job.family in self._seconds and not job.time_limit and job.id not in self._alone

    def _pop(self) -> Job:
        job = heapq.heappop(self._heap)[-1]
        self._waiting[job.family] -= 1
        return job
