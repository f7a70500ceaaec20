"""A search's time limit, which every build and solve within the search obeys."""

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
