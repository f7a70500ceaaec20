"""The built-in problems, users' own, out-of-sample scoring and figures.

The names in `__init__.pyi` are stable; the submodules are not. Each is imported on first use, so
that --help and child processes start quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
