"""Time limits: a method's deadline, and the limit that every build and solve in a search obeys."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_end: ContextVar[float] = ContextVar("end", default=math.inf)


class TimeLimitReached(BaseException):
    """The search's time is up. Like Ctrl-C, this passes through a user's `except Exception`."""


@contextmanager
def stopping_after(seconds: float) -> Iterator[None]:
    """Run a block whose builds and solves raise `TimeLimitReached` once `seconds` have passed."""
    token = _end.set(min(_end.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _end.reset(token)


def seconds_left() -> float:
    """Return the time until the limit, which is infinite if there is none."""
    return max(_end.get() - time.monotonic(), 0.0)


def check_time() -> None:
    """Raise `TimeLimitReached` if the limit has passed."""
    if not seconds_left():
        raise TimeLimitReached


class Deadline:
    """The moment at which a time limit, counted from now, runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return self.left == 0
