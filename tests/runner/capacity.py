"""A problem that is solved by hand, and that a parameter can make dear, infeasible or broken."""

from contextlib import contextmanager

import numpy as np
import pandas as pd

from methods import Outcomes, SeparableProblem, Solution
from runner.plan.plan import make_plan
from runner.store.journal import open_store
from runner.store.results import Results
from tests.runner.commands import computed

DEMAND = pd.DataFrame({"demand": [1.0, 2.0, 3.0, 4.0]})


class Capacity(SeparableProblem):
    """Build the set's largest demand. A row is infeasible if it needs over `slack` more."""

    sense = "min"

    def __init__(self, cost=3, slack=9, broken=""):
        self.cost, self.slack, self.broken = cost, slack, broken

    def solve(self, scenarios):
        if self.broken == ("optimum" if len(scenarios.values) == len(DEMAND) else "set"):
            raise ArithmeticError("unbounded")
        capacity = scenarios.values.max()
        return Solution({"capacity": capacity}, self.cost * capacity)

    def outcomes(self, decision, rows):
        met = rows.values[:, 0] <= decision["capacity"] + self.slack
        return Outcomes(np.where(met, self.cost * decision["capacity"], np.nan))


def first_rows(data, size):
    return range(size)


def experiment(parameters, **settings):
    problem = {"problem": Capacity, "parameters": parameters}
    return {"sizes": [2], "methods": [first_rows]}, {"data": DEMAND, **problem, **settings}


@contextmanager
def solved(out, parameters, **settings):
    """The results of one set, of the demands 1 and 2."""
    grid, overrides = experiment(parameters, **settings)
    computed(grid, out, **overrides)
    plan = make_plan(grid, plots=False, in_process=True, **overrides)
    with open_store(out, plan, writable=False) as store:
        yield Results(plan, store)
