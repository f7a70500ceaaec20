"""Sweeps and file reading as a library, the commands, and all that touches Ray or MLflow.

The names in `__init__.pyi` are stable; the submodules are not. Each is imported on first use, so
that --help and child processes start quickly.
"""

import sys
from pathlib import Path

import lazy_loader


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
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
