"""Run a user's file, and the modules beside it, apart from all other modules.

They live in a package of their own. So they may be called `methods` or `evaluation`, two folders
may each have a `costs.py`, and loading the file anew also sees every edit of the others.
"""

import builtins
import sys
import uuid
from collections.abc import Iterator
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from methods.users.inputs import PACKAGES, Inputs, is_users, is_users_module

_packages: dict[str, "UserPackage"] = {}


class UserPackage:
    """The modules of one folder, as one piece of code sees them."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._folder, self._name = inputs, inputs.folder, f"user_{uuid.uuid4().hex}"
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._beside: dict[str, bool] = {}
        spec = ModuleSpec(self._name, None, is_package=True)
        spec.submodule_search_locations = [str(self._folder)]
        sys.modules[self._name] = module_from_spec(spec)
        if not _packages:
            sys.meta_path.insert(0, _Finder())
        _packages[self._name] = self

    def run(self, path: Path, source: str) -> ModuleType:
        """Give the module that `source`, the text of the file at `path`, makes."""
        module = ModuleType(f"{self._name}.{path.stem.replace('.', '_')}")
        module.__file__, module.__package__ = str(path), self._name
        sys.modules[module.__name__] = module  # dataclasses look their module up
        self.execute(module, compile(source, path, "exec", dont_inherit=True))
        return module

    def execute(self, module: ModuleType, code: CodeType) -> None:
        """Run a module's code. One that hides a package of ours gets that package's names too."""
        vars(module)["__builtins__"] = self._builtins
        name = module.__name__.removeprefix(f"{self._name}.")
        if name in (each.name for each in PACKAGES):
            ours = import_module(name)
            vars(module).update(
                {each: getattr(ours, each) for each in getattr(ours, "__all__", ())}
            )
        self._inputs.add_named(_strings(code))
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
            return module
        try:
            module = __import__(f"{self._name}.{name}", fromlist=fromlist)
        except ModuleNotFoundError as error:
            if fromlist and top != name and str(error.name).startswith(f"{self._name}.{top}."):
                return __import__(name, fromlist=fromlist)  # a part of the package that it hides
            raise
        return module if fromlist else sys.modules[f"{self._name}.{top}"]

    def _is_beside(self, name: str) -> bool:
        if name not in self._beside:
            path = self._folder / name
            has_code = path.with_name(f"{name}.py").is_file() or (path / "__init__.py").is_file()
            is_bare = not has_code and path.is_dir() and _is_only_here(name)
            is_free = name not in sys.stdlib_module_names and is_users(str(path))
            self._beside[name] = is_free and (has_code or is_bare)
        return self._beside[name]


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
        code = compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)
        _packages[self.name.partition(".")[0]].execute(module, code)


def _strings(constant: Any) -> Iterator[str]:
    """Yield the strings that stand in some code."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType | tuple | frozenset):
        for each in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _strings(each)
