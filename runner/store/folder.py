"""The store in a result folder: a journal for each kind of job, and one writer at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Literal, get_args

from filelock import FileLock, Timeout

from methods import InputError
from runner.store.journal import Journal

Kind = Literal["sets", "optima", "evaluations", "plots"]
Store = dict[Kind, Journal]


@contextmanager
def open_store(out: Path, *, writable: bool) -> Iterator[Store]:
    folder = out / "store"
    with ExitStack() as stack:
        if writable:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                # The system frees this lock when its holder dies, however that happens.
                stack.enter_context(FileLock(folder / "lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"another sweep is running in {out}. Wait for it, or choose another --out."
                ) from None
            except OSError as error:
                raise InputError(f"cannot write in --out {out}: {error.strerror}.") from None
        yield {
            kind: stack.enter_context(closing(Journal(folder / f"{kind}.jsonl", writable=writable)))
            for kind in get_args(Kind)
        }
