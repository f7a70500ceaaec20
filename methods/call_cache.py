"""A cache that ends with the call or sweep that filled it.

A user's model may read globals and files, so nothing that it built can be trusted in a later call.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

_Value = TypeVar("_Value")


class CallCache:
    """Values by owner and key. A copy that is sent to another process starts empty."""

    def __init__(self) -> None:
        self.values: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return CallCache, ()


_current: ContextVar[CallCache | None] = ContextVar("cache", default=None)


@contextmanager
def caching(cache: CallCache | None = None) -> Iterator[None]:
    """Run a block or function with `cache`, or else with the caller's, or else with a new one."""
    token = _current.set(cache or _current.get() or CallCache())
    try:
        yield
    finally:
        _current.reset(token)


def cached(owner: object, key: Hashable, make: Callable[[], _Value]) -> _Value:
    """Return the current cache's value for `owner` and `key`, which is made on first use."""
    values = (_current.get() or CallCache()).values.setdefault(owner, {})
    if key not in values:
        values[key] = make()
    return values[key]
