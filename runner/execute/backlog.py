"""The jobs that wait: in what order they go, which travel together, and how long they will take."""

import heapq
import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence

from runner.execute.jobs import Family, Job

_BATCH_SECONDS, _BATCH_JOBS = 0.5, 200
_FIRST_GUESS = 0.05


class Backlog:
    """A queue of jobs, which learns how long each family of them takes."""

    def __init__(self) -> None:
        self._heap: list[tuple[tuple[bool, bool, bool, float], int, Job]] = []
        self._arrivals = itertools.count()
        self._alone: set[str] = set()
        self.waiting: Counter[Family] = Counter()
        self.work_done = 0.0
        """The CPU seconds that the ended jobs held."""
        self._limits: dict[Family, float] = {}
        self._finished: Counter[Family] = Counter()
        self._seconds: dict[Family, float] = {}

    def __bool__(self) -> bool:
        return bool(self._heap)

    @property
    def next(self) -> Job:
        return self._heap[0][-1]

    def add(self, job: Job, *, alone: bool = False) -> None:
        """Queue a job: optima first, then later stages of existing sets, then the longest sets.

        The first of each family goes ahead of its stage, so that all are timed early.
        """
        is_known = job.family in self.waiting
        rank = job.kind != "optima", job.kind == "sets", is_known, -(job.time_limit or 0)
        heapq.heappush(self._heap, (rank, next(self._arrivals), job))
        self.waiting[job.family] += 1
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
            if seconds > _BATCH_SECONDS or self.next.family.needs != batch[0].family.needs:
                break
            batch.append(self._pop())
        return batch

    def observe(self, job: Job, seconds: float) -> None:
        self.work_done += seconds * job.family.cpus
        self._finished[job.family] += 1
        self._seconds[job.family] = self._seconds.get(job.family, 0) + seconds

    def is_timed(self, family: Family) -> bool:
        return family in self._seconds

    def expected(self, family: Family) -> float:
        """The seconds for one job: the mean so far, or else the time limit."""
        if family in self._seconds:
            return self._seconds[family] / self._finished[family]
        return self._limits.get(family, _FIRST_GUESS)

    def _cheap(self, job: Job) -> bool:
        return job.family in self._seconds and not job.time_limit and job.id not in self._alone

    def _pop(self) -> Job:
        job = heapq.heappop(self._heap)[-1]
        self.waiting[job.family] -= 1
        return job


_FAR_PAST, _SLACK_SECONDS = 2, 1
_PACE_SECONDS = 2


class Forecast:
    """Estimates the time left from the jobs that have been timed, and never from a guess."""

    def __init__(self, backlog: Backlog, clock: Callable[[], float] = time.monotonic) -> None:
        self._backlog, self._clock = backlog, clock
        self._first: tuple[float, float] | None = None
        """The time and the work done when there first was an estimate."""

    def left(
        self, waiting: Counter[Family], running: Sequence[tuple[Family, float]], cpus: int
    ) -> float | str:
        """The seconds left, or the reason why they are not known.

        `waiting` counts the jobs that have not started. `running` has the others' seconds so far.
        """
        backlog, waiting = self._backlog, +waiting
        families = {*waiting, *(family for family, _ in running)}
        if untimed := sum(not backlog.is_timed(each) for each in families):
            return f"{untimed:,} kind{'s' * (untimed > 1)} of job not yet timed"
        rests = []
        for family, elapsed in running:
            if elapsed > _FAR_PAST * backlog.expected(family) + _SLACK_SECONDS:
                return "a job is far past its estimate"
            # One that is late is not about to end: the longer it has run, the longer it may yet.
            rests.append(max(backlog.expected(family) - elapsed, elapsed / 4))
        work = sum(count * backlog.expected(each) * each.cpus for each, count in waiting.items())
        work += sum(rest * each.cpus for rest, (each, _) in zip(rests, running, strict=True))
        done = backlog.work_done + sum(each.cpus * elapsed for each, elapsed in running)
        longest = max([0, *rests, *map(backlog.expected, waiting)])
        return max(work / self._pace(done, max(cpus, 1)), longest)

    def _pace(self, done: float, cpus: int) -> float:
        """The CPU seconds of work in a second. Overheads and scarce resources lower it."""
        now = self._clock()
        since, before = self._first = self._first or (now, done)
        if now - since < _PACE_SECONDS or done <= before:
            return cpus
        return min((done - before) / (now - since), cpus)
