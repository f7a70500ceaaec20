"""A CPU clock by which one job can be compared with another."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

_left_out = 0.0


def cpu_seconds() -> float:
    """Return a reading of the CPU time of this process, and of the solvers that it has run."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system - _left_out


@contextmanager
def not_counted() -> Iterator[None]:
    """Stop the clock for work that jobs share, which falls on whichever of them comes first."""
    global _left_out
    began = cpu_seconds()
    try:
        yield
    finally:
        _left_out += cpu_seconds() - began
