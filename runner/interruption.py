"""Make Ctrl-C and SIGTERM unwind a sweep in the same orderly way."""

import signal
from types import FrameType

_SIGNALS = signal.SIGINT, signal.SIGTERM


class Interrupted(BaseException):
    """Not a KeyboardInterrupt, which libraries catch and act on."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number


def stop_on_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    for each in _SIGNALS:  # a second signal must not cut the clean-up short
        signal.signal(each, signal.SIG_IGN)
    raise Interrupted(number)
