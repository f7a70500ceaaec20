"""A user's model or method, which is pickled by value so that workers need no copy of it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from evaluation.user_code.imports import UserPackage
from evaluation.user_code.inputs import Inputs, imported_by, local, working_folder
from methods.user_files import Source, name_of, traced_errors


class UserCode(ABC):
    """A user's function, model or problem: an object, or a name in a file."""

    @staticmethod
    def of(reference: Any, folder: Path = Path()) -> "UserCode":
        """Wrap an object, or read "FILE.py:NAME" from `folder`. Nothing is run yet."""
        if not isinstance(reference, str):
            return _Object(name_of(reference), reference)
        path, name, text = Source.read(reference, folder)
        return _NameInFile(str(path), name, text)

    @property
    @abstractmethod
    def title(self) -> str:
        """The code's name in tables and messages."""

    @property
    @abstractmethod
    def content(self) -> Any:
        """What decides the code's results, for the ids of stored ones."""

    @property
    @abstractmethod
    def inputs(self) -> Inputs:
        """The files that the code has depended on in this process."""

    @abstractmethod
    def load(self) -> Any:
        """The function, model or problem itself."""

    @abstractmethod
    def _importing(self) -> AbstractContextManager[None]:
        """The context in which the code's imports work, and count as inputs."""

    @contextmanager
    def blamed(self, arguments: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Run the code: trace its errors, and record the files that it or `arguments` refer to."""
        if arguments:
            self.inputs.add_named_in(arguments)
        with traced_errors(self.title), self.inputs.watched(), self._importing():
            yield


@dataclass(frozen=True)
class _NameInFile(UserCode):
    path: str
    name: str
    text: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _NameInFile, (self.path, self.name, self.text)

    @property
    def title(self) -> str:
        return self._source.title

    @property
    def content(self) -> Any:
        return hashlib.sha256(f"{self.name}\n{self.text}".encode()).hexdigest()

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(self._source.path.parent)

    def load(self) -> Any:
        return self._source.find_in(self._globals)

    def _importing(self) -> AbstractContextManager[None]:
        return self._package.active()

    @cached_property
    def _source(self) -> Source:
        return Source(Path(self.path), self.name, self.text)

    @cached_property
    def _package(self) -> UserPackage:
        return UserPackage(self.inputs)

    @cached_property
    def _globals(self) -> dict[str, Any]:
        with self.blamed():
            return vars(self._package.run(local(self._source.path), self.text))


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
        inputs.add_named_in(self.value)
        return inputs

    def load(self) -> Any:
        return self.value

    @contextmanager
    def _importing(self) -> Iterator[None]:
        try:
            yield
        finally:
            for name in self._imports:
                self.inputs.add_imported(name)

    @cached_property
    def _imports(self) -> set[str]:
        return imported_by(self.value)
