"""Make Ctrl-C and SIGTERM unwind a command in the same orderly way."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM
_received: list[int] = []


def stop_on_signals() -> None:
    """Both raise `KeyboardInterrupt`, the one exception that Ray's native calls pass on."""
    for number in _SIGNALS:
        signal.signal(number, _interrupt)


@contextmanager
def handlers_kept() -> Iterator[None]:
    """For `ray.init`, which puts in a SIGTERM handler of its own that raises `SystemExit`."""
    try:
        yield
    except SystemExit:
        _interrupt(signal.SIGTERM, None)
        raise
    finally:
        stop_on_signals()


def stop_requested() -> bool:
    return bool(_received)


def exit_status() -> int:
    return 128 + (_received[0] if _received else signal.SIGINT)


def _interrupt(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    if len(_received) == 1:  # a second signal must not cut the clean-up short
        raise KeyboardInterrupt
