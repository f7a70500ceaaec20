"""How many threads solvers and libraries may use."""

import os
import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from importlib import import_module
from typing import Any

SOLVER_THREADS = "SCENARIO_SELECT_THREADS"


def solver_threads() -> int:
    """The number of threads for this process's solves. It is 1 unless the variable is set."""
    text = os.environ.get(SOLVER_THREADS, "")
    return max(int(text), 1) if text.isdecimal() else 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS and OpenMP start no threads of their own."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Find the loaded libraries. That is slow, so it is done again only for new `modules`."""
    import_module("scipy.linalg")  # whose BLAS the kernels call
    return import_module("threadpoolctl").ThreadpoolController()
