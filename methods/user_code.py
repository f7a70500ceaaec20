"""A user's model or method, carried by value so that workers need no copy of it."""

import hashlib
import inspect
import pickle
import sys
import sysconfig
import tokenize
import traceback
from abc import ABC, abstractmethod
from bdb import BdbQuit
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from methods.errors import InputError, unknown

PACKAGES = tuple(
    Path(__file__).parents[1] / name for name in ("methods", "evaluation", "experiments", "runner")
)
"""The folders of this project's own code."""


class UserCode(ABC):
    """A user's function, model or problem: an object, or a name in a file."""

    @staticmethod
    def is_meant(reference: object) -> bool:
        """Whether `reference` is text that names a Python file."""
        return isinstance(reference, str) and (".py:" in reference or reference.endswith(".py"))

    @staticmethod
    def of(reference: Any, folder: Path = Path()) -> "UserCode":
        """Wrap an object, or read "FILE.py:NAME" from `folder`. Nothing is run yet."""
        if not isinstance(reference, str):
            named = getattr(reference, "build", getattr(reference, "func", reference))
            return _Object(getattr(named, "__name__", type(named).__name__), reference)
        file, _, name = reference.rpartition(":")
        if not file.endswith(".py") or not name:
            raise InputError(f'"{reference}" must name a file and something in it: FILE.py:NAME.')
        path = folder / Path(file).expanduser()
        try:
            with tokenize.open(path) as text:
                return _NameInFile(str(path.absolute()), name, text.read())
        except (OSError, SyntaxError, UnicodeDecodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {path}: {reason}.") from None

    @property
    @abstractmethod
    def title(self) -> str:
        """Its name in tables and messages."""

    @property
    @abstractmethod
    def content(self) -> Any:
        """What decides its results, for the ids of stored ones."""

    @abstractmethod
    def load(self) -> Any:
        """Give the object itself."""

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report an error within as the user's, at the last of their lines that it went through."""
        try:
            yield
        except BdbQuit:  # the user left the debugger
            raise KeyboardInterrupt from None
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            places = [(each.filename, each.lineno) for each in frames if is_users(each.filename)]
            reason = str(error).strip()
            if isinstance(error, SyntaxError) and error.filename:
                places, reason = [(error.filename, error.lineno)], error.msg
            if not isinstance(error, InputError):
                reason = f"{type(error).__name__}: {reason}"
            where = self.title
            for file, line in places[-1:]:  # code that was pickled has lost its file
                where = f"{where if file.startswith('<') else Path(file).name}, line {line}"
            raise InputError(f"{where}: {reason}") from error


@dataclass(frozen=True)
class _NameInFile(UserCode):
    path: str
    name: str
    source: str

    @property
    def title(self) -> str:
        return f"{Path(self.path).name}:{self.name}"

    @property
    def content(self) -> Any:
        return hashlib.sha256(f"{self.name}\n{self.source}".encode()).hexdigest()

    def load(self) -> Any:
        with self.blamed():
            names = vars(_module(self.path, self.source))
        if self.name not in names:
            public = [name for name in names if not name.startswith("_")]
            raise InputError(f"{Path(self.path).name}: {unknown('name', self.name, public)}")
        return names[self.name]


@dataclass(frozen=True, eq=False)
class _Object(UserCode):
    name: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _Object, (self.name, _ByValue(self.name, self.value))

    @property
    def title(self) -> str:
        return self.name

    @property
    def content(self) -> Any:
        return self.value

    def load(self) -> Any:
        return self.value


@dataclass(frozen=True)
class _ByValue:
    """Unpickles as `value`, with the user's modules as they are in memory and not on the disk."""

    name: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        taken = cloudpickle.list_registry_pickle_by_value()
        modules = [
            module
            for name, module in list(sys.modules.items())
            if is_users_module(module) and name == module.__name__ and name not in taken
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            return pickle.loads, (cloudpickle.dumps(self.value),)
        except Exception as error:
            raise InputError(
                f"{self.name} cannot be sent to another process ({error}). Name it as "
                "FILE.py:NAME, or pass `in_process=True`."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


@cache
def is_users(file: str) -> bool:
    """Whether a file is neither Python's, nor an installed library's, nor this project's."""
    path = Path(file)
    if file.startswith("<frozen") or {"site-packages", "dist-packages"} & set(path.parts):
        return False
    if path.suffix == ".pyx":  # a frame of compiled code names its source by a relative path
        return False
    return not any(map(path.is_relative_to, (*PACKAGES, Path(sysconfig.get_path("stdlib")))))


def is_users_module(module: object) -> bool:
    """Whether this is a module of Python source in one of the user's own folders."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and is_users(file)


@cache
def _module(path: str, source: str) -> ModuleType:
    """Run a file's text, once in each process."""
    module = ModuleType(f"user_{hashlib.sha256(source.encode()).hexdigest()[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(source, path, "exec"), vars(module))
    return module


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Give the parameters whose defaults are lists, and which therefore make variants."""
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
