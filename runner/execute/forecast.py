"""How long a sweep will still take, or why that cannot be known yet."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from runner.execute.backlog import Backlog
from runner.execute.jobs import Family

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
        """Give the seconds left, or the reason why they are not known.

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
        """Give the CPU seconds of work in a second. Overheads and scarce resources lower it."""
        now = self._clock()
        since, before = self._first = self._first or (now, done)
        if now - since < _PACE_SECONDS or done <= before:
            return cpus
        return min((done - before) / (now - since), cpus)
