"""A cache locator for numba, with which a copy of the packages uses the checkout's machine code."""

from pathlib import Path

from numba.core.caching import InTreeCacheLocator

ROOT = Path(__file__).parents[2]


class Locator(InTreeCacheLocator):
    @classmethod
    def from_function(cls, py_func, py_file):
        original = ROOT / f"{py_func.__module__.replace('.', '/')}.py"
        same = original.exists() and original.read_bytes() == Path(py_file).read_bytes()
        return super().from_function(py_func, str(original) if same else py_file)
