"""Values, bounds and proven gaps of random small models, against brute force and SciPy.

`RANDOM_MODELS=500 pytest -n0 tests/evaluation/test_random_models.py` runs a longer form.
"""

import itertools
import math
import os
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from evaluation import ScenarioModel, TwoStage, load_problem, optimality_gap
from methods import NoOptimumError, Rows, Scenarios, select

ROWS, MOST, CRATE = 14, 12, 4


@dataclass
class Stocking:
    """Stock two goods, and meet the rest of each row's needs by rush orders, at its price."""

    sign: int  # 1 for a cost, and -1 for a profit
    whole_stock: bool
    whole_rush: bool
    most_rush: float
    unit_costs: np.ndarray
    shelf: int
    unit: float
    offset: float
    risk_weight: float
    alpha: float
    table: np.ndarray
    weights: np.ndarray

    @classmethod
    def drawn(cls, rng):
        table = np.column_stack([rng.uniform(1, 11, (ROWS, 2)), rng.uniform(1, 5, ROWS)]).round(2)
        weights = rng.choice([1.0, 1, 2, 3], ROWS)
        unweighted = rng.choice(ROWS, rng.integers(3), replace=False)
        weights[unweighted], table[unweighted] = 0, 40 * table[unweighted]
        return cls(
            int(rng.choice([1, -1])),
            *(rng.random(2) < 0.5).tolist(),
            float(rng.choice([1, 100])),
            rng.choice([1, 1, 1.5, 2.25], 2),
            int(rng.integers(15, 25)),
            float(rng.choice([1, 1, 1e-3, 1e4, 5e7])),
            float(rng.choice([0, -12, -22, 500])),
            float(rng.choice([0, 0.4, 1])),
            float(rng.choice([0.05, 0.2, 0.5])),
            table,
            weights / weights.sum(),
        )

    @staticmethod
    def needs(row):
        """A busy row needs a reserve: a branch on the data, and on their type."""
        is_busy = isinstance(row[0], float) and 13 < row[0] + row[1] < 16
        return [row[0] + is_busy, round(2 * row[1]) / 2]

    def first_stage(self):
        m = pyo.ConcreteModel()
        domain = pyo.Integers if self.whole_stock else pyo.Reals
        m.stock = pyo.Var([0, 1], domain=domain, bounds=(0, MOST))
        m.shelf = pyo.Constraint(expr=m.stock[0] + m.stock[1] <= self.shelf)
        return m

    def second_stage(self, m, block, row):
        domain, needs = pyo.Integers if self.whole_rush else pyo.Reals, self.needs(row)
        block.rush = rush = pyo.Var([0, 1], domain=domain, bounds=(0, self.most_rush))
        block.met = pyo.Constraint(
            [0, 1], rule=lambda _, g: m.stock[g] + CRATE * rush[g] >= needs[g]
        )
        cost = sum(self.unit_costs[g] * m.stock[g] + CRATE * row[2] * rush[g] for g in (0, 1))
        return self.sign * self.unit * (cost + self.offset)

    def of_one_row(self, row):
        m = self.first_stage()
        sense = pyo.minimize if self.sign > 0 else pyo.maximize
        m.goal = pyo.Objective(expr=self.second_stage(m, m, row.tolist()), sense=sense)
        return m

    def of_all_rows(self, scenarios, probabilities):
        m, rows = self.first_stage(), scenarios.to_numpy().tolist()
        m.row = pyo.Block(scenarios.index)
        outcomes = [self.second_stage(m, m.row[s], row) for s, row in enumerate(rows)]
        m.outcome = pyo.Expression(scenarios.index, rule=lambda m, s: outcomes[s])
        return m

    def problem(self, *, row_by_row):
        sense = "min" if self.sign > 0 else "max"
        model = (
            ScenarioModel(self.of_one_row, "stock")
            if row_by_row
            else TwoStage(self.of_all_rows, first_stage="stock", outcome="outcome", sense=sense)
        )
        return load_problem(model, risk_weight=self.risk_weight, alpha=self.alpha)[0]

    def as_cost(self, value):
        return self.sign * value / self.unit - self.offset

    def cost(self, stock, weights):
        """The cost of a decision by hand, which is infinite if it is infeasible."""
        rows, weights = self.table[weights > 0], weights[weights > 0]
        rush = (np.array([self.needs(row) for row in rows]) - stock).clip(min=0) / CRATE
        rush = np.ceil(rush - 1e-7) if self.whole_rush else rush
        if (rush > self.most_rush + 1e-7).any():
            return math.inf
        costs = self.unit_costs @ stock + CRATE * rows[:, 2] * rush.sum(axis=1)
        cvar = min(t + weights @ (costs - t).clip(min=0) / self.alpha for t in costs)
        return (1 - self.risk_weight) * (weights @ costs) + self.risk_weight * cvar

    def least_cost(self, weights):
        """The optimum by brute force where few decisions can be best, and else by one LP."""
        rows, p = self.table[weights > 0], weights[weights > 0]
        needs = np.array([self.needs(row) for row in rows])
        if self.whole_stock or self.whole_rush:
            steps = (needs[:, None] - CRATE * np.arange(4)[:, None]).clip(0, MOST).reshape(-1, 2)
            levels = [range(MOST + 1)] * 2 if self.whole_stock else map(np.unique, steps.T)
            stocks = (
                np.array(x) for x in itertools.product(*levels) if sum(x) <= self.shelf + 1e-9
            )
            return min(self.cost(stock, weights) for stock in stocks)
        # Columns: the stock, each row's rush orders, each row's excess, and the value at risk.
        n, risk = len(rows), self.risk_weight
        costs = np.hstack(
            [np.tile(self.unit_costs, (n, 1)), np.kron(np.diag(rows[:, 2]), [CRATE] * 2)]
        )
        met = np.hstack(
            [np.tile(np.eye(2), (n, 1)), CRATE * np.eye(2 * n), np.zeros((2 * n, n + 1))]
        )
        tail = np.hstack([costs, -np.eye(n), -np.ones((n, 1))])
        found = optimize.linprog(
            np.concatenate([(1 - risk) * p @ costs, risk * p / self.alpha, [risk]]),
            np.vstack([-met, tail, np.arange(3 * n + 3) < 2]),
            np.concatenate([-needs.ravel(), np.zeros(n), [self.shelf]]),
            bounds=[(0, MOST)] * 2 + [(0, self.most_rush)] * 2 * n + [(0, None)] * (n + 1),
        )
        return found.fun if found.success else math.inf


def stock_of(solution):
    return np.array([solution.decision["stock[0]"], solution.decision["stock[1]"]])


@pytest.mark.filterwarnings("ignore::methods.SelectionWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_MODELS", 12))))
def test_values_and_bounds_agree_with_an_independent_solution(seed):
    model = Stocking.drawn(np.random.default_rng(seed))
    problem, rows = model.problem(row_by_row=seed % 2), Rows.of(model.table, model.weights)
    least, close = model.least_cost(model.weights), 2e-4
    if math.isinf(least):
        with pytest.raises(NoOptimumError):
            problem.optimum(rows)
        return
    best = problem.optimum(rows)
    assert (problem.sense, best.gap) == ("min" if model.sign > 0 else "max", 0)
    assert model.as_cost(best.value) == pytest.approx(least, abs=close)
    assert model.cost(stock_of(best), model.weights) == pytest.approx(least, abs=close)

    rounds = []
    chosen = select(rows, 3, "problem-driven", problem=problem, rounds=2, progress=rounds.append)
    own = problem.solve(Scenarios.among(rows, chosen.indices, chosen.probabilities))
    probabilities = np.bincount(chosen.indices, chosen.probabilities, ROWS)
    assert model.as_cost(own.value) == pytest.approx(model.least_cost(probabilities), abs=close)
    assert not any(model.as_cost(each.best_value) < least - close for each in rounds)

    found, cost = problem.evaluate(own.decision, rows), model.cost(stock_of(own), model.weights)
    interval = optimality_gap(problem, rows, chosen, batches=6, block=1)
    assert found.infeasible.any() == math.isinf(cost)
    assert cost - least <= interval.on_history / model.unit + close
    if math.isinf(cost):
        assert chosen.gap is None
        return
    assert model.as_cost(found.value) == pytest.approx(cost, abs=close)
    assert rows.weights @ found.contributions == pytest.approx(found.value, abs=close * model.unit)
    proofs = [(each.best_value, each.gap) for each in rounds] + [(found.value, chosen.gap)]
    for value, gap in proofs:
        assert gap is None or model.as_cost(value) - least <= gap * abs(value) / model.unit + close
