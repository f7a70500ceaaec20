"""Find out which files a user's code imports and reads, so that stale results can be told.

Python's audit events show what is opened and listed. Native libraries open files unseen, so a data
file that the code names in a string counts too.
"""

import hashlib
import os
import re
import sys
import sysconfig
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec, source_from_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from methods.errors import SelectionWarning
from methods.users.folders import Folders, exists, local, original, working_folder


def _folder_of(package: str) -> Path:
    """Give one of this project's folders. They lie side by side, unless Ray has shipped them."""
    beside = Path(__file__).parents[2] / package
    spec = None if beside.is_dir() else find_spec(package)
    return Path(spec.origin).parent if spec and spec.origin else beside


PACKAGES = tuple(map(_folder_of, ("methods", "evaluation", "experiments", "runner")))
"""The folders of this project's own code."""

Checksums = dict[str, str | None]
"""By a file's place, its checksum, or None if it is absent. See `Inputs.locate`."""

_SYSTEM = "/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share", sysconfig.get_path("stdlib")
_NEVER = {"site-packages", "dist-packages", "__pycache__", ".cache"}
_DATA_FILE = re.compile(
    r"(?i)[^\0\n]{1,250}\.(arrow|csv|dat|db|duckdb|feather|gdx|h5|hdf5?|json|mat|nc4?|np[yz]"
    r"|parquet|so|sqlite3?|toml|tsv|xlsx?|ya?ml)"
)
_SPAWNING = {"os.system", "subprocess.Popen"}
_EVENTS = {"open", "os.listdir", "os.scandir", "pickle.find_class", "sqlite3.connect", *_SPAWNING}
_FROM_HERE = "./"
_WRITING = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_TRUNC

_watching: list["Inputs"] = []


class Inputs:
    """The files that one piece of code has depended on so far, in this process."""

    def __init__(self, folder: Path) -> None:
        self.folder = local(folder)
        self.folders = Folders(self.folder)
        self.read: Checksums = {}
        """Those that it opened or imported, as they were at the time."""
        self.named: Checksums = {}
        """Those that it only names, and the folders that it listed."""
        self.modules: set[Path] = set()
        """The source files that it has run."""
        self.texts: set[str] = set()
        """The strings in its code and its parameters."""
        self.before_unpickling: Callable[[str], None] = lambda module: None
        """Is given the name of each module that a pickle asks for."""
        self._written: set[str] = set()
        self._fresh: list[str] = []
        self._spawned: float | None = None

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Add what is read within the block, except the files that it makes itself."""
        _install_hook()
        _watching.append(self)
        try:
            with self.folders.visited():
                yield
        finally:
            _watching.pop()
            for place in self._fresh:  # a temporary file, or a program's output
                if self.read.get(place) and self._is_output(self.locate(place)):
                    self._forget(place)
            self._fresh, self._spawned = [], None
            for outer in _watching[-1:] if self not in _watching else ():
                outer._absorb(self)

    def locate(self, place: str) -> Path:
        """Give a place's path: after "./" as a relative read finds it, else from the code."""
        return (
            self.folders.holding(place) if place.startswith(_FROM_HERE) else self.folder
        ) / place

    def add(self, path: Any, *, opened: bool = True) -> None:
        """Count a file as an input, with its content as it is now."""
        place, found = self._place(path), self.read if opened else self.named
        if place and place not in found and place not in self._written:
            is_relative = place.startswith(_FROM_HERE)
            found[place] = checksum(self.locate(place) if is_relative else Path(os.fsdecode(path)))
            self._fresh.append(place)
            if opened and is_relative and checksum(self.folder / place) not in (None, found[place]):
                message = (
                    f"{place.removeprefix(_FROM_HERE)} is read from the working folder, but "
                    f"{self.folder} has another file of that name."
                )
                warnings.warn(message, SelectionWarning, stacklevel=1)

    def add_named(self, texts: Iterable[str], leading: Iterable[str] | None = None) -> None:
        """Count the data files that `texts` may name, beside the code or in the working folder.

        `leading` are those of them that may begin a path, if not all may.
        """
        new = sorted(set(texts) - self.texts)
        self.texts.update(new)
        self.folders.expect(new if leading is None else leading)
        for text in filter(_DATA_FILE.fullmatch, new):
            self.add(self.folder / text, opened=False)
            if exists(self.folders.holding(text) / text):
                self.add(text, opened=False)

    def add_module(self, module: ModuleType) -> None:
        """Count a module's file, as it was when the module was first seen in this process."""
        if place := self._place(module.__file__):
            self.read[place] = _checksum_when_loaded(module, id(module.__spec__))

    def _place(self, path: Any) -> str | None:
        text = os.fsdecode(path)
        if text.endswith(".pyc"):
            with suppress(ValueError):
                text = source_from_cache(text)
        if not is_users(os.path.abspath(text)):  # noqa: PTH100 (it keeps links as they are)
            return None
        if Path(text).is_absolute():
            return os.path.relpath(original(Path(text)), original(self.folder))
        return _FROM_HERE + os.path.normpath(text)

    def _is_output(self, path: Path) -> bool:
        try:
            changed = path.stat().st_mtime
        except OSError:
            return True
        return self._spawned is not None and changed >= self._spawned - 0.01

    def _forget(self, place: str) -> None:
        path = os.path.normpath(self.locate(place))
        from_here = _FROM_HERE + os.path.relpath(path, working_folder())
        for each in (place, os.path.relpath(path, self.folder), from_here):
            self._written.add(each)
            self.read.pop(each, None)
            self.named.pop(each, None)

    def _absorb(self, inner: "Inputs") -> None:
        self.modules |= inner.modules
        self.texts |= inner.texts
        for theirs, ours in ((inner.read, self.read), (inner.named, self.named)):
            for place, value in theirs.items():
                path = inner.locate(place)
                is_same = place.startswith(_FROM_HERE) and path == self.locate(place)
                ours.setdefault(place if is_same else str(self._place(path)), value)

    def _notice(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in _SPAWNING:
            self._spawned = self._spawned or time.time()
            self.folders.go(self.folders.home)
        elif event == "pickle.find_class":
            self.before_unpickling(arguments[0])
        elif not isinstance(path := arguments[0] or ".", str | bytes | os.PathLike):
            return  # a file that is open already
        elif event == "open" and arguments[2] & _WRITING:
            if place := self._place(self._reach(path, writing=True)):
                self._forget(place)
        elif event in ("open", "sqlite3.connect"):
            self.add(self._reach(path))
        elif "importlib" not in sys._getframe(2).f_code.co_filename:  # which lists all its paths
            self.add(self._reach(path), opened=False)

    def _reach(self, path: Any, *, writing: bool = False) -> Any:
        """Go to the folder that a relative path is meant from, just before Python opens it."""
        name = os.path.normpath(os.fsdecode(path))
        if Path(name).is_absolute():
            return path
        folder, home = self.folders.holding(name), self.folders.home
        is_own = os.path.relpath(home / name, self.folder) in self._written
        if writing or is_own or name == ".":
            self.folders.go(home)
            return path if home == folder else home / name
        self.folders.go(folder)
        return path


def current_inputs() -> Inputs | None:
    """Return the `Inputs` that would note a file if one were read now."""
    return _watching[-1] if _watching else None


@cache
def _install_hook() -> None:
    """Listen to audit events. A hook cannot be removed, so it is idle while none are watched."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _watching and event in _EVENTS:
            _watching[-1]._notice(event, arguments)

    sys.addaudithook(hook)


def checksum(path: Path) -> str | None:
    """Give the hash of a file's content, or of the names in a folder; None if there is neither."""
    outer, _watching[:] = _watching[:], []  # this reading is not the user's
    try:
        if path.is_dir():
            names = sorted(each.name for each in path.iterdir() if each.name not in _NEVER)
            return hashlib.sha256(repr(names).encode()).hexdigest()
        if not path.is_file():  # reading a pipe would take its content away
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except (OSError, ValueError):
        return None
    finally:
        _watching[:] = outer


@cache
def _checksum_when_loaded(module: ModuleType, load: int) -> str | None:
    return checksum(Path(str(module.__file__)))


@cache
def is_users(file: str) -> bool:
    """Whether a file is neither the system's, nor an installed library's, nor this project's."""
    path = Path(file)
    # A frame of frozen or compiled code has no true path.
    if file.startswith("<frozen") or path.suffix == ".pyx" or _NEVER & set(path.parts):
        return False
    return not any(map(path.is_relative_to, (*PACKAGES, *map(Path, _SYSTEM))))


def is_users_module(module: object) -> bool:
    """Whether this is a module of Python source in one of the user's own folders."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    return isinstance(file, str) and file.endswith(".py") and is_users(file)


def expand_home(path: str | os.PathLike[str]) -> Path:
    """Give the path with ~ expanded, or as it is if that names no user."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib would raise)
