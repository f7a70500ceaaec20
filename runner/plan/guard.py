"""Call the user's code outside the driver, where it can neither hang nor crash it."""

import faulthandler
import io
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from queue import Empty
from typing import Any, TypeVar

from methods import InputError
from methods.errors import warn
from methods.user_files import pickled_by_value
from runner.child import Child, ChildEndedError, serve

_Result = TypeVar("_Result")

_START_SECONDS = 300


class Guard:
    """A child process that calls functions within a time limit. It starts when first needed."""

    def __init__(self, seconds: float, *, in_process: bool) -> None:
        self._seconds, self._in_process = seconds, in_process
        self._child: Child | None = None

    def call(self, what: str, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return `function(*arguments)`, or raise an `InputError` that says `what` went wrong."""
        if self._in_process:
            return function(*arguments)
        request, classes = _request(function, arguments)
        self._child = child = self._child or Child("runner.plan.guard")
        child.send((function.__module__, request, self._seconds))
        try:
            child.receive(_START_SECONDS)  # the imports are done, and the limit begins
            error, result, warned = child.receive(min(self._seconds, 2**31))
        except (Empty, ChildEndedError) as ending:
            cause = child.close()
            self._child = None
            if isinstance(ending, Empty):
                limit = f"{self._seconds:g} s, which is the `job_timeout`"
                raise InputError(f"{what} did not end within {limit}.") from None
            raise InputError(
                f"{what} crashed its process ({cause}). Pass `in_process=True` to debug it."
            ) from None
        for message in warned:
            warn(message)
        if error:
            raise InputError(error)
        return _Answer(result, classes).load()

    def close(self) -> None:
        if self._child:
            self._child.close()


def _request(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[bytes, list[type]]:
    """Pickle a call, followed by the classes in it, to which the answer refers by number.

    A class that came back by value would have its methods replaced by the copies, in the user's own
    process, and they would no longer see a change to the globals.
    """
    classes: dict[int, type] = {}

    def notice(part: Any) -> None:
        if isinstance(part, type):
            classes.setdefault(id(part), part)

    # The dict is full by the time that its turn comes.
    request = pickled_by_value((function, arguments, classes.values()), "your code", notice)
    return request, list(classes.values())


class _Answer(pickle.Unpickler):
    def __init__(self, pickled: bytes, classes: list[type]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._classes = classes

    def persistent_load(self, number: int) -> type:
        return self._classes[number]


def _answer(request: bytes) -> bytes:
    function, arguments, classes = pickle.loads(request)
    numbers = {id(each): number for number, each in enumerate(classes)}
    return pickled_by_value(function(*arguments), "your code", lambda part: numbers.get(id(part)))


@contextmanager
def killed_after(seconds: float) -> Iterator[None]:
    """End the process if the block takes longer, even while native code holds the interpreter."""
    with Path(os.devnull).open("wb") as nowhere:
        faulthandler.dump_traceback_later(min(seconds, 2**31), exit=True, file=nowhere)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()


def main() -> None:
    messages, answer, _ = serve()
    while True:
        module, request, seconds = messages.get()
        import_module(module)  # outside the limit
        answer("started")
        error = result = None
        # The driver ends this process at the limit, unless it has been killed itself.
        with killed_after(seconds + 5), warnings.catch_warnings(record=True) as warned:
            try:
                result = _answer(request)
            except BaseException as caught:
                kind = "" if isinstance(caught, InputError) else f"{type(caught).__name__}: "
                error = f"{kind}{caught}"
        answer((error, result, [str(each.message) for each in warned]))


if __name__ == "__main__":
    main()
