"""Let a relative path in a user's code find its file, in the working folder or beside the code.

The working folder comes first. Native libraries go by the process's current folder, so that is
changed for as long as the code needs it.
"""

import ast
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_JOINING = {"join", "joinpath", "with_name", "Path", "glob", "rglob"}
_LONGEST_NAME = 250

_copy: list[Path] = []


def use_copy(root: Path) -> None:
    """Look for all code that is loaded from now on below `root`, which mirrors another disk."""
    _copy[:] = [root]


def on_copy() -> bool:
    """Whether this process runs on a copy of the user's files."""
    return bool(_copy)


def mirrored(path: Path, root: Path) -> Path:
    """Give the place of an absolute path in the mirror at `root`."""
    return root.joinpath(*Path(os.path.normpath(path)).parts[1:])


def local(path: Path) -> Path:
    """Give where this process has the absolute path that the driver knows."""
    return mirrored(path, _copy[0]) if _copy and not path.is_relative_to(_copy[0]) else path


def original(path: Path) -> Path:
    """Give the absolute path by which the driver knows one of this process."""
    is_copy = _copy and path.is_relative_to(_copy[0])
    return Path(path.anchor, path.relative_to(_copy[0])) if is_copy else path


class _Visit:
    """The working folder of a block, and where the process has been sent within it."""

    def __init__(self, working: Path) -> None:
        self.working, self.current = working, Path.cwd()


_visits: list[_Visit] = []


def working_folder() -> Path:
    """Give the folder that the user works in, also while the process is beside their code."""
    here = Path.cwd()
    return _visits[-1].working if _visits and _visits[-1].current == here else here


class Folders:
    """The two folders that one piece of code reads from."""

    def __init__(self, beside: Path) -> None:
        self.beside = beside
        self._names_beside = self._names_working = False

    @property
    def home(self) -> Path:
        """The folder to run in: the code's own, if only that has files which the code names."""
        return self.beside if self._names_beside and not self._names_working else working_folder()

    def holding(self, name: str) -> Path:
        """Give the folder in which a relative path is found, or the working one if in neither."""
        working = working_folder()
        is_beside = not exists(working / name) and exists(self.beside / name)
        return self.beside if is_beside else working

    def expect(self, texts: Iterable[str]) -> None:
        """Note which folder has the relative paths that `texts` may be."""
        working = working_folder()
        for text in texts if working != self.beside else ():
            if len(text) < _LONGEST_NAME:
                self._names_working |= any(_has(working, each) for each in {text, *text.split()})
                self._names_beside |= _has(self.beside, text)

    @contextmanager
    def visited(self) -> Iterator[None]:
        """Run a block at `home`, and then go back, unless the code has changed folders itself."""
        before, visit = Path.cwd(), _Visit(working_folder())
        _visits.append(visit)
        try:
            self.go(self.home)
            yield
        finally:
            self.go(before)
            _visits.pop()

    def go(self, folder: Path) -> None:
        """Make `folder` the current one for the rest of the visit."""
        if _visits and folder != _visits[-1].current == Path.cwd():
            with suppress(OSError):
                os.chdir(folder)
                _visits[-1].current = Path.cwd()


def exists(path: Path) -> bool:
    """Whether there is such a file or folder. Any text may be asked about."""
    return os.path.exists(path)  # noqa: PTH110 (pathlib raises for a name that is too long)


def _has(folder: Path, text: str) -> bool:
    if not text.strip("./*") or Path(text).is_absolute():
        return False
    if "*" in text and "**" not in text:
        with suppress(ValueError, OSError):
            return any(folder.glob(text))
    return exists(folder / text)


def leading_strings(tree: ast.AST) -> list[str]:
    """Give the strings of some code that may begin a path: not the name in `HERE / "name"`."""
    later: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.Add):
            later.append(node.right)
        elif isinstance(node, ast.JoinedStr):
            later += node.values[1:]
        elif isinstance(node, ast.Call):
            name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
            owner = getattr(getattr(node.func, "value", None), "id", None)
            if name in _JOINING:
                later += node.args[1:] if name in ("join", "Path") or owner == "glob" else node.args
    joined = {each for node in later for each in ast.walk(node)}
    return [
        node.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in joined
    ]
