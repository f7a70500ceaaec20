"""Hand a program to HiGHS, and run it so that Ctrl-C and a search's time limit are obeyed."""

import math
import threading
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray

from methods.arrays import Vector
from methods.search.time_limit import check_time, seconds_left

Bounds = tuple[Vector, Vector]

_GRACE = 0.5  # seconds for an interrupted solve to end in


def pass_program(
    solver: Any,
    costs: Vector,
    columns: Bounds,
    matrix: Any,
    rows: Bounds,
    integer: NDArray[np.bool_],
) -> None:
    """Load the minimisation of `costs @ x`, with `x` and the CSR `matrix @ x` within bounds."""
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    sizes = len(costs), matrix.shape[0], matrix.nnz
    kinds = integer.astype(np.int32)
    status = solver.passModel(*sizes, *form, costs, *columns, *rows, *entries, kinds)
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError("HiGHS could not load the program: one of its numbers is too large")


def run_interruptibly(solver: Any) -> None:
    """Run HiGHS in a thread, so that this one is free to handle signals.

    After an interruption HiGHS stops when it next looks at its clock, which the caller does not
    wait for. Its own interrupt callbacks are polled less often, and swallow `KeyboardInterrupt`.
    """
    done, errors = threading.Event(), list[Exception]()
    own_limit = solver.getOptionValue("time_limit")[1]
    if math.isfinite(
        left := seconds_left()
    ):  # a heuristic's own MIP only sees the limit at its start
        solver.setOptionValue("time_limit", min(own_limit, solver.getRunTime() + left + _GRACE))

    def run() -> None:
        try:
            solver.run()
            highspy.Highs.resetThreadScheduler(False)  # this thread's; it can deadlock on Windows
        except Exception as error:
            errors.append(error)
        finally:
            done.set()

    try:
        # Not a daemon: one that returns from C++ while Python shuts down aborts the process.
        threading.Thread(target=run, name="HiGHS", daemon=False).start()
        while not done.wait(0.1):
            check_time()
        check_time()
    except BaseException:
        solver.setOptionValue("time_limit", 0.0)
        done.wait(_GRACE)
        raise
    solver.setOptionValue("time_limit", own_limit)
    if errors:
        raise errors[0]
