"""Solve a selection MIP, built in Pyomo, with HiGHS and before a deadline."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib import appsi
from pyomo.core.expr import LinearExpression

from methods.arrays import Indices
from methods.method import Deadline

_HANDOVER = 4.0  # passing a model to HiGHS and back takes up to this many times its building
# These steps seldom look at the clock, and have little to offer once there is a good start.
_WITH_A_START = {
    "presolve": "off",
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What HiGHS found: `chosen` is None if it has no feasible point."""

    chosen: Indices | None = None
    optimal: bool = False
    bound: float = 0.0


class BuildClock:
    """Tells a model's builder when there would be no time left to solve it."""

    def __init__(self, deadline: Deadline) -> None:
        self._deadline, self._began = deadline, time.monotonic()

    @property
    def hopeless(self) -> bool:
        return self._deadline.left <= _HANDOVER * (time.monotonic() - self._began)


@contextmanager
def without_collection() -> Iterator[None]:
    """Python's collector would walk a large model again and again while it is being built."""
    with PauseGC():
        yield


def selection_model(count: int, size: int, start: Indices | None) -> Any:
    """A model with `size` of the binaries `x` set, and an empty list of `constraints`."""
    model = pyo.ConcreteModel()
    chosen = set() if start is None else set(start.tolist())
    model.x = pyo.Var(range(count), domain=pyo.Binary, initialize=lambda _, n: int(n in chosen))
    model.constraints = pyo.ConstraintList()
    model.constraints.add(dot([1.0] * count, model.x.values()) == size)
    return model


def dot(coefficients: list[float], variables: Iterable[Any]) -> Any:
    """A dense linear expression, several times faster to build than a sum."""
    return LinearExpression(constant=0, linear_coefs=coefficients, linear_vars=list(variables))


def solve(model: Any, deadline: Deadline, *, warm: bool) -> Outcome:
    """Minimise a non-negative objective. With `warm`, every variable must hold a feasible start."""
    # Unlike `contrib.solver`, this interface hands over the whole start, not only its integers.
    solver = appsi.solvers.Highs(only_child_vars=True)
    began = time.monotonic()
    solver.set_instance(model)
    # HiGHS overruns on a large model, and it must be freed: both take about as long as that did.
    seconds = deadline.left - (time.monotonic() - began if warm else 0)
    if warm and seconds <= 0:
        return Outcome()
    for check in solver.update_config:  # nothing has changed since set_instance
        solver.update_config[check] = False
    solver.config.time_limit = seconds
    solver.config.warmstart = warm
    solver.config.load_solution = False
    solver.config.mip_gap = 1e-7
    if warm:
        solver.highs_options = dict(_WITH_A_START)
    results = solver.solve(model)
    ending, endings = results.termination_condition, appsi.base.TerminationCondition
    if ending not in (endings.optimal, endings.maxTimeLimit):
        # HiGHS swallows Ctrl-C, and Pyomo then reports no known ending.
        if ending == endings.unknown:
            raise KeyboardInterrupt
        raise ArithmeticError(f"HiGHS ended with the status {ending.name}")
    bound = results.best_objective_bound
    bound = max(bound, 0.0) if bound is not None and math.isfinite(bound) else 0.0
    if results.best_feasible_objective is None:
        return Outcome(bound=bound)
    values = results.solution_loader.get_primals(list(model.x.values()))
    chosen = np.flatnonzero([values[x] > 0.5 for x in model.x.values()])
    return Outcome(chosen, ending == endings.optimal, bound)
