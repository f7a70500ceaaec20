"""How many threads a solver may use: as many as the CPUs that a sweep holds for its job."""

import os

SOLVER_THREADS = "SCENARIO_SELECT_THREADS"


def solver_threads() -> int:
    """Give the number of threads for this process's solves. It is 1 unless the variable is set."""
    text = os.environ.get(SOLVER_THREADS, "")
    return max(int(text), 1) if text.isdecimal() else 1
