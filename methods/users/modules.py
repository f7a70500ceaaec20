"""Run a user's file, and the modules beside it, apart from all other modules.

They live in a package of their own. So they may be called `methods` or `evaluation`, two folders
may each have a `costs.py`, and loading the file anew also sees every edit of the others.
"""

import ast
import builtins
import importlib
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from methods.users.folders import leading_strings
from methods.users.inputs import PACKAGES, Inputs, is_users, is_users_module

_packages: dict[str, "UserPackage"] = {}


class UserPackage:
    """The modules of one folder, as one piece of code sees them."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._folder, self._name = inputs, inputs.folder, f"user_{uuid.uuid4().hex}"
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._beside: dict[tuple[str, ...], bool] = {}
        self._first: list[Any] = []
        self._last: list[Any] = []
        """What the code has put at either end of `sys.path`, which has it only while that runs."""
        self._outer_path: list[Any] | None = None
        self._lent: list[str] = []
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(
            __getattr__=lambda name: getattr(importlib, name), import_module=self._import_module
        )
        inputs.before_unpickling = self._lend
        spec = ModuleSpec(self._name, None, is_package=True)
        spec.submodule_search_locations = [str(self._folder)]
        sys.modules[self._name] = module_from_spec(spec)
        if not _packages:
            sys.meta_path.insert(0, _Finder())
        _packages[self._name] = self

    @contextmanager
    def active(self) -> Iterator[None]:
        """Run the code with its own changes to `sys.path`, which no other code then sees."""
        if self._outer_path is not None:
            yield
            return
        self._outer_path = outer = sys.path[:]
        sys.path[:] = [*self._first, *outer, *self._last]
        try:
            yield
        finally:
            self._note_path()
            sys.path[:], self._outer_path = outer, None
            while self._lent:
                sys.modules.pop(self._lent.pop(), None)

    def run(self, path: Path, source: str) -> ModuleType:
        """Give the module that `source`, the text of the file at `path`, makes."""
        module = ModuleType(f"{self._name}.{path.stem.replace('.', '_')}")
        module.__file__, module.__package__ = str(path), self._name
        sys.modules[module.__name__] = module  # dataclasses look their module up
        self.execute(module, source, str(path))
        return module

    def execute(self, module: ModuleType, source: str | bytes, path: str) -> None:
        """Run a module's code. One that hides a package of ours gets that package's names too."""
        tree = ast.parse(source, path)
        code = compile(tree, path, "exec", dont_inherit=True)
        vars(module)["__builtins__"] = self._builtins
        name = module.__name__.removeprefix(f"{self._name}.")
        if name in (each.name for each in PACKAGES):
            ours = import_module(name)
            vars(module).update(
                {each: getattr(ours, each) for each in getattr(ours, "__all__", ())}
            )
        self._inputs.modules.add(Path(path))
        self._inputs.add_named(_strings(code), leading_strings(tree))
        self._inputs.folders.go(self._inputs.folders.home)
        exec(code, vars(module))

    def _import(
        self, name: str, outer: Any = None, inner: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or not self._is_beside(top):
            module = __import__(name, outer, inner, fromlist, level)
            if not level and is_users_module(module):  # it may have been loaded long before
                for each in filter(is_users_module, list(sys.modules.values())):
                    if each.__name__.partition(".")[0] not in ("__main__", *_packages):
                        self._inputs.add_module(each)
            return self._importlib if module is importlib else module
        try:
            module = __import__(f"{self._name}.{name}", fromlist=fromlist)
        except ModuleNotFoundError as error:
            if fromlist and top != name and str(error.name).startswith(f"{self._name}.{top}."):
                return __import__(name, fromlist=fromlist)  # a part of the package that it hides
            raise
        return module if fromlist else sys.modules[f"{self._name}.{top}"]

    def _import_module(self, name: str, package: str | None = None) -> ModuleType:
        """Stand in for `importlib.import_module`, which would pass `_import` by."""
        if not name.startswith("."):
            return self._import(name, fromlist=["__name__"])
        is_own = package and self._is_beside(package.partition(".")[0])
        return import_module(name, f"{self._name}.{package}" if is_own else package)

    def _lend(self, name: str) -> None:
        """Let a pickle find a module by its plain name, until the code has run."""
        if name not in sys.modules and self._is_beside(top := name.partition(".")[0]):
            for each in {top, name} - sys.modules.keys():
                sys.modules[each] = self._import_module(each)
                self._lent.append(each)

    def _note_path(self) -> None:
        if (outer := self._outer_path) is None:
            return
        added = sys.path[:]
        for entry in reversed(outer):  # from the end, so that a repeat at the front counts as added
            with suppress(ValueError):
                del added[-1 - added[::-1].index(entry)]
        last = [each for each in added if outer and _is_after(each, outer[-1])]
        self._first, self._last = [each for each in added if each not in last], last

    def _is_beside(self, name: str) -> bool:
        """Whether the code's folder has this module, or one that the code put on the path."""
        if name in sys.stdlib_module_names:
            return False
        self._note_path()
        first, last = (
            [self._inputs.folders.holding(str(each)) / str(each) for each in entries]
            for entries in (self._first, self._last)
        )
        folders = [each for each in (*first, self._folder, *last) if is_users(str(each))]
        if (key := (name, *map(str, folders))) not in self._beside:
            sys.modules[self._name].__path__ = list(key[1:])
            self._beside[key] = any(_holds(each, name, hides=each not in last) for each in folders)
        return self._beside[key]


def _is_after(entry: Any, other: Any) -> bool:
    return other in sys.path and sys.path.index(entry) > sys.path.index(other)


def _holds(folder: Path, name: str, *, hides: bool) -> bool:
    """Whether `folder` provides a module. `hides` says that it comes before installed ones."""
    path = folder / name
    if not is_users(str(path)):
        return False
    if (folder / f"{name}.py").is_file() or (path / "__init__.py").is_file():
        return hides or (found := find_spec(name)) is None or is_users(str(found.origin))
    return path.is_dir() and _is_only_here(name)


def _is_only_here(name: str) -> bool:
    """Whether no installed package has this name, which a folder without code would hide."""
    found = find_spec(name)
    return found is None or found.origin is None


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] not in _packages:
            return None
        PathFinder.invalidate_caches()
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        """Compile the source itself. Cached bytecode misses an edit within the same second."""
        _packages[self.name.partition(".")[0]].execute(module, self.get_data(self.path), self.path)


def _strings(constant: Any) -> Iterator[str]:
    """Yield the strings that stand in some code."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType | tuple | frozenset):
        for each in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _strings(each)
