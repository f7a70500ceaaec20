"""A process that works for the driver, and cannot outlive it.

Ray, MLflow and the user's code each run in one. The driver, which may be a notebook's kernel, then
keeps its own environment, signal handlers and Ray, and can always stop at once.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

import psutil

_ROOT = Path(__file__).parents[1]
_PATIENCE = 3.5  # seconds; a stop must take less than five
_LONGEST_TEMP = 12  # characters; Ray's sockets lie deep below it, and their paths are limited


class ChildEndedError(Exception):
    """The child process is gone."""


class Child:
    """The driver's end: it runs a module, which calls `serve`, and exchanges pickles with it."""

    def __init__(self, module: str, cwd: Path | None = None) -> None:
        is_long = len(tempfile.gettempdir()) > _LONGEST_TEMP and os.access("/tmp", os.W_OK)
        self._folder = tempfile.mkdtemp(prefix="sweep-", dir="/tmp" if is_long else None)
        # It imports the very packages that the driver did, wherever the driver found them.
        paths = [_ROOT, *(Path(each).absolute() for each in sys.path)]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=cwd,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
            start_new_session=True,  # so that Ctrl-C reaches the driver alone
        )
        self._answers: SimpleQueue[Any] = SimpleQueue()
        _listen(self._process.stdout, self._answers, lambda: self._answers.put(ChildEndedError()))

    def send(self, message: Any) -> None:
        """Pass a message on. If the child is gone, the next `receive` says so."""
        assert self._process.stdin
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        with suppress(OSError, ValueError):
            self._process.stdin.write(data)
            self._process.stdin.flush()

    def receive(self, timeout: float | None = None) -> Any:
        """The next answer. Raises `queue.Empty` if none comes within `timeout` seconds."""
        answer = self._answers.get(timeout=timeout)
        if isinstance(answer, ChildEndedError):
            self._answers.put(answer)
            raise answer
        return answer

    def close(self) -> str:
        """End the child and all that it started, and say how it ended."""
        if self._process.returncode is None:
            _end_descendants(self._process.pid)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()
        shutil.rmtree(self._folder, ignore_errors=True)
        status = self._process.returncode
        return f"status {status}" if status >= 0 else str(signal.strsignal(-status))


def serve() -> tuple[SimpleQueue[Any], Callable[[Any], None], Path]:
    """The child's end: the driver's messages, a function to answer, and a scratch folder.

    When the driver dies, even in the middle of a call, this process and its own children end too.
    """
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):  # a library's prints must not get among the answers
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    folder, lock = Path(sys.argv[1]), threading.Lock()

    def answer(message: Any) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        with lock, suppress(OSError):
            outgoing.write(data)
            outgoing.flush()

    def end() -> None:
        _end_descendants(os.getpid())
        shutil.rmtree(folder, ignore_errors=True)
        os.killpg(os.getpid(), signal.SIGKILL)

    messages: SimpleQueue[Any] = SimpleQueue()
    _listen(incoming, messages, end)
    return messages, answer, folder


def _listen(stream: IO[bytes] | None, messages: SimpleQueue[Any], end: Callable[[], None]) -> None:
    def read() -> None:
        assert stream
        try:
            with stream, suppress(EOFError, pickle.UnpicklingError):
                while True:
                    messages.put(pickle.load(stream))
        finally:
            end()

    threading.Thread(target=read, daemon=True).start()


def _end_descendants(parent: int) -> None:
    """Kill a process's descendants, and wait for them. Ray's workers leave its process group."""
    processes = []
    with suppress(psutil.NoSuchProcess):
        processes = psutil.Process(parent).children(recursive=True)
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    # The workers have a low priority, so on a busy machine even their end takes a while.
    deadline = time.monotonic() + _PATIENCE
    while any(map(_lives, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)


def _lives(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
