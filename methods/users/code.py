"""A user's model or method, carried by value so that workers need no copy of it."""

import hashlib
import inspect
import io
import pickletools
import sys
import tokenize
import traceback
from abc import ABC, abstractmethod
from bdb import BdbQuit
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from methods.errors import InputError, unknown
from methods.users.folders import local, working_folder
from methods.users.inputs import Inputs, expand_home, is_users, is_users_module
from methods.users.modules import UserPackage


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
        path = folder / expand_home(file)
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

    @property
    @abstractmethod
    def inputs(self) -> Inputs:
        """The files that it has depended on in this process."""

    @abstractmethod
    def load(self) -> Any:
        """Give the object itself."""

    def _importing(self) -> AbstractContextManager[None]:
        """Give the context in which its imports work."""
        return nullcontext()

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Run the user's code: watch what it reads, and trace its errors to their last line."""
        try:
            with self.inputs.watched(), self._importing():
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
            is_ours = (
                isinstance(error, InputError) and type(error).__module__ == InputError.__module__
            )
            raise (type(error) if is_ours else InputError)(f"{where}: {reason}") from error


@dataclass(frozen=True)
class _NameInFile(UserCode):
    path: str
    name: str
    source: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _NameInFile, (self.path, self.name, self.source)

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(Path(self.path).parent)

    @cached_property
    def _package(self) -> UserPackage:
        return UserPackage(self.inputs)

    def _importing(self) -> AbstractContextManager[None]:
        return self._package.active()

    @cached_property
    def _module(self) -> ModuleType:
        with self.blamed():
            return self._package.run(local(Path(self.path)), self.source)

    @property
    def title(self) -> str:
        return f"{Path(self.path).name}:{self.name}"

    @property
    def content(self) -> Any:
        return hashlib.sha256(f"{self.name}\n{self.source}".encode()).hexdigest()

    def load(self) -> Any:
        names = vars(self._module)
        if self.name not in names:
            public = [name for name in names if not name.startswith("_")]
            raise InputError(f"{Path(self.path).name}: {unknown('name', self.name, public)}")
        return names[self.name]


@dataclass(frozen=True, eq=False)
class _Object(UserCode):
    name: str
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _Object, (self.name, self.value)

    @property
    def title(self) -> str:
        return self.name

    @property
    def content(self) -> Any:
        return self.value

    @cached_property
    def inputs(self) -> Inputs:
        inputs = Inputs(working_folder())
        inputs.add_named(strings_in(self.value))
        return inputs

    def load(self) -> Any:
        return self.value


def pickled_by_value(
    value: Any, name: str, refer: Callable[[Any], int | None] | None = None, **more: Any
) -> bytes:
    """Pickle `value` with the user's modules as they are in memory, and not by their names.

    `refer` is the pickler's `persistent_id`: it sees each part, and may give a number in its place.
    """
    import cloudpickle

    hooks = {"persistent_id": staticmethod(refer)} if refer else {}
    pickler = type("Pickler", (cloudpickle.Pickler,), hooks)(stream := io.BytesIO(), **more)
    taken = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for key, module in list(sys.modules.items())
        if is_users_module(module) and key == module.__name__ and key not in taken
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        pickler.dump(value)
        return stream.getvalue()
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to another process ({error}). Name it as FILE.py:NAME, or "
            "pass `in_process=True`."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def strings_in(value: Any) -> list[str]:
    """Give the strings and paths within a value, or none if it cannot be pickled."""
    try:
        steps = pickletools.genops(pickled_by_value(value, ""))
    except InputError:
        return []
    paths = (
        [str(each) for each in value.values() if isinstance(each, Path)]
        if isinstance(value, dict)
        else []
    )
    return [*paths, *(argument for _, argument, _ in steps if isinstance(argument, str))]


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
