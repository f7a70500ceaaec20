"""Replace a file in one step, so that no reader and no crash ever sees half of it."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from methods import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended well."""
    if path.exists() and not path.is_file():  # /dev/stdout, or a pipe
        with path.open("wb") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def write_file(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_files(contents: Mapping[Path | None, bytes]) -> None:
    """Write each content to its path, or for None to standard output."""
    for path, content in contents.items():
        if path is None:
            if sys.stdout is None:
                raise OSError("standard output is closed. Name a file as `out`")
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()
        else:
            write_file(path, content)


def protect(inputs: Iterable[Path], outputs: Sequence[Path]) -> None:
    """Refuse outputs that would replace an input, under whatever name, or one another."""
    if len({output.resolve() for output in outputs}) < len(outputs):
        raise InputError("two outputs have the same path. Give each its own.")
    existing = [output for output in outputs if output.exists()]
    for source in inputs:
        if source.exists() and any(map(source.samefile, existing)):
            raise InputError(
                f"the output would overwrite the input {source}. Choose another `out`."
            )
