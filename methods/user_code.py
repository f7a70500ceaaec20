"""A user's model or method, carried by value so that workers need no copy of it."""

import hashlib
import inspect
import sys
import tokenize
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from methods.errors import InputError, unknown


@dataclass(frozen=True)
class UserCode:
    """The object that `FILE.py:NAME` names."""

    path: str
    name: str
    source: str

    @staticmethod
    def is_meant(reference: object) -> bool:
        return isinstance(reference, str) and (".py:" in reference or reference.endswith(".py"))

    @classmethod
    def read(cls, reference: str, folder: Path = Path()) -> "UserCode":
        file, _, name = reference.rpartition(":")
        if not file.endswith(".py") or not name:
            raise InputError(f'"{reference}" must name a file and something in it: FILE.py:NAME.')
        path = folder / Path(file).expanduser()
        try:
            with tokenize.open(path) as text:
                return cls(str(path.absolute()), name, text.read())
        except (OSError, SyntaxError, UnicodeDecodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {path}: {reason}.") from None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(f"{self.name}\n{self.source}".encode()).hexdigest()

    @property
    def title(self) -> str:
        return f"{Path(self.path).name}:{self.name}"

    def load(self) -> Any:
        """Run the file, once in each process."""
        with self.blamed():
            names = vars(_module(self.path, self.source))
        if self.name not in names:
            public = [name for name in names if not name.startswith("_")]
            raise InputError(f"{Path(self.path).name}: {unknown('name', self.name, public)}")
        return names[self.name]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report an error within as the user's, at the last of their lines that it went through."""
        try:
            yield
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.path]
            reason = str(error).strip()
            if isinstance(error, SyntaxError) and error.filename == self.path:
                lines, reason = [error.lineno], error.msg
            if not isinstance(error, InputError):
                reason = f"{type(error).__name__}: {reason}"
            where = f"{Path(self.path).name}, line {lines[-1]}" if lines else self.title
            raise InputError(f"{where}: {reason}") from error


@cache
def _module(path: str, source: str) -> ModuleType:
    module = ModuleType(f"user_{hashlib.sha256(source.encode()).hexdigest()[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(source, path, "exec"), vars(module))
    return module


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if isinstance(each.default, list)}


def check_arguments(function: Callable[..., Any], names: Collection[str], supplied: int) -> None:
    """Check that `names` fit the parameters after the first `supplied`, which go by position."""
    parameters = list(inspect.signature(function).parameters.values())[supplied:]
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    known = [each.name for each in named]
    for name in names if all(each.kind != each.VAR_KEYWORD for each in parameters) else ():
        if name not in known:
            raise unknown("parameter", name, known)
    for each in named:
        if each.default is each.empty and each.name not in names:
            raise InputError(f'the parameter "{each.name}" has no default, so it needs a value.')
