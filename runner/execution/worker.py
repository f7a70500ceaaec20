"""A batch of jobs on a worker."""

import faulthandler
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from methods.errors import InputError, NoSelectionError
from runner.execution.jobs import Job, Workload
from runner.store.journal import Record

_PREPARATION_LIMIT = 900


def run_batch(workload: Workload, jobs: list[Job]) -> Iterator[tuple[Record, float] | None]:
    """Yield None as the first job starts, then each job's record and seconds.

    A result also marks the next job's start, so the driver always knows which job a dead worker
    was running, and since when.
    """
    with _killed_after(_PREPARATION_LIMIT):
        for job in jobs:
            job.prepare()
    yield None
    for job in jobs:
        began = time.perf_counter()
        try:
            with _killed_after(job.hard_limit):
                record = job.run(workload)
        except (InputError, NoSelectionError) as error:
            record = failure(str(error))
        except (Exception, SystemExit) as error:
            record = failure(f"{type(error).__name__}: {error}")
        yield record, time.perf_counter() - began


def failure(message: str) -> Record:
    return {"status": "failed", "message": message}


@contextmanager
def _killed_after(seconds: float) -> Iterator[None]:
    """Unlike a Python timer, this one fires while native code holds the interpreter."""
    with Path(os.devnull).open("wb") as nowhere:
        faulthandler.dump_traceback_later(min(seconds, 2**31), exit=True, file=nowhere)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
