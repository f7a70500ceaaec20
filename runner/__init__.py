"""Sweeps and file reading as a library, the commands, and all that touches Ray or MLflow.

The names exported here are stable; the submodules are not.
"""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from runner.api import SweepResults, load_results, run_sweep
    from runner.files.reading.table import read_table

__all__ = ["SweepResults", "load_results", "read_table", "run_sweep"]


def _unhide_packages() -> None:
    """Put the working folder last on the path, if a module there would hide a package of ours.

    `python -m` puts it first, and a model's folder may well hold a methods.py.
    """
    first = Path(sys.path[0] if sys.path else "/").resolve()
    names = "methods", "evaluation", "experiments"
    hides = any((first / f"{n}.py").exists() or (first / n / "__init__.py").exists() for n in names)
    if hides and first == Path.cwd() and not (first / "runner" / "__init__.py").exists():
        sys.path.append(sys.path.pop(0))


_unhide_packages()


def __getattr__(name: str) -> Any:
    """Import a name on first use, so that --help and the child processes start quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'runner' has no attribute {name!r}")
    module = "runner.files.reading.table" if name == "read_table" else "runner.api"
    return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
