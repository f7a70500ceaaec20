"""Declared chance and CVaR constraints, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from evaluation import ChanceLimit, CVaRLimit, ScenarioModel, TwoStage, load_problem
from evaluation.scoring import score
from methods import InputError, Rows, Solution

FIRM_OFFER = f"{Path(__file__).parents[2]}/examples/firm_offer.py:MODEL"
WIND = np.random.default_rng(0).gamma(3, 10, 40)
WINDS = Rows.of(pd.DataFrame({"wind": WIND}))


def offering(row, most=200, backup=0, cost=0):
    m = pyo.ConcreteModel()
    m.offer, m.backup = pyo.Var(bounds=(0, most)), pyo.Var(bounds=(0, backup))
    m.covered = pyo.Constraint(expr=row["wind"] + m.backup >= m.offer)
    m.profit = pyo.Objective(expr=m.offer - cost * m.backup, sense=pyo.maximize)
    return m


def marking(scenarios, probabilities):
    m, wind = pyo.ConcreteModel(), scenarios["wind"]
    m.offer, m.fails = pyo.Var(bounds=(0, 200)), pyo.Var(wind.index, domain=pyo.Binary)
    m.covered = pyo.Constraint(wind.index, rule=lambda m, s: m.offer <= wind[s] + 200 * m.fails[s])
    m.profit = pyo.Expression(wind.index, rule=lambda m, s: m.offer)
    return m


def offer(**parameters):
    return ScenarioModel(offering, "offer", limits=[ChanceLimit("covered", 0.05)], **parameters)


MARKED = TwoStage(
    marking, first_stage="offer", outcome="profit", sense="max", limits=[ChanceLimit("fails", 0.05)]
)


@pytest.mark.parametrize(("model", "more"), [(FIRM_OFFER, 0), (MARKED, 0), (offer(backup=2), 2)])
def test_a_firm_offer_is_the_quantile(model, more):
    (problem,) = load_problem(model)
    problem.check(WINDS)
    best, quantile = problem.solve(WINDS), np.sort(WIND)[2] + more
    assert (best.decision["offer"], best.gap) == (pytest.approx(quantile, rel=1e-12), 0)
    (risk,) = problem.evaluate(best.decision, WINDS).risks
    assert (risk.level, risk.breach, risk.edge) == (pytest.approx(0.05), 0, 0)
    assert risk.severities == pytest.approx(quantile - WIND - more)
    assert (problem.first_stage(WINDS) is not None) == (model is FIRM_OFFER)


def test_a_breach_has_no_value_but_keeps_its_metrics():
    scored = score(load_problem(FIRM_OFFER)[0], Solution({"offer": 20}, 1000), WINDS)
    share = pytest.approx((WIND < 20).mean())
    assert (scored.out_of_sample, scored.infeasible_share) == (None, share)
    assert scored.metrics["covered_violation"] == share
    assert scored.metrics["value"] == pytest.approx(1000)


def test_a_row_keeps_the_constraint_if_it_can_and_is_else_relieved_of_it():
    (problem,) = load_problem(offer(backup=2, cost=0.5))
    rows = Rows.of(pd.DataFrame({"wind": [1.0, 4, 9]}))
    outcomes = problem.outcomes({"offer": 5}, rows)
    assert outcomes.values.tolist() == [5, 4.5, 5]
    assert outcomes.metrics["covered_violation"].tolist() == [2, -1, -6]


def test_indexed_constraints_fail_jointly():
    def build(row):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1])
        m.met = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k] >= row.iloc[k])
        m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
        return m

    (problem,) = load_problem(ScenarioModel(build, "x", limits=[ChanceLimit("met", 0.25)]))
    assert problem.solve(Rows.of([[9, 1], [1, 7], [2, 2], [3, 3]])).value == pytest.approx(3 + 7)


def investing(row):
    m = pyo.ConcreteModel()
    m.hold, m.gain = pyo.Var(row.index, bounds=(0, 1)), pyo.Var()
    m.invested = pyo.Constraint(expr=sum(m.hold.values()) <= 1)
    m.earned = pyo.Constraint(expr=m.gain <= sum(r * m.hold[a] for a, r in row.items()))
    m.loss = pyo.Expression(expr=-m.gain)
    m.direct = pyo.Expression(expr=-sum(r * m.hold[a] for a, r in row.items()))
    m.profit = pyo.Objective(expr=m.gain, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("loss", ["loss", "direct"])
def test_a_portfolio_within_a_cvar_limit_matches_an_lp(loss):
    returns = np.random.default_rng(1).normal([0.02, 0.04, 0.08], [0.03, 0.08, 0.2], (40, 3))
    matrix = np.block(
        [
            [-returns, -np.ones((40, 1)), -np.eye(40)],
            [np.zeros(3), 1, np.full(40, 1 / 4)],
            [np.ones(3), np.zeros(41)],
        ]
    )
    bounds = [(0, 1)] * 3 + [(None, None)] + [(0, None)] * 40
    costs = np.append(-returns.mean(axis=0), np.zeros(41))
    expected = -linprog(costs, matrix, [0] * 40 + [0.05, 1], bounds=bounds).fun
    limits, rows = [CVaRLimit(loss, alpha=0.1, at_most=0.05)], Rows.of(returns)
    (problem,) = load_problem(ScenarioModel(investing, "hold", limits=limits))
    scored = score(problem, problem.solve(rows), rows)
    assert scored.out_of_sample == pytest.approx(expected)
    assert scored.metrics[f"{loss}_cvar"] == pytest.approx(0.05)
    bold = score(problem, Solution(dict(zip(scored.decision, [0, 0, 1], strict=True)), 0), rows)
    assert bold.infeasible_share == pytest.approx((returns[:, 2] < -0.05).mean())


def test_a_cvar_that_needs_the_scenarios_to_agree_is_refused():
    def build(row):
        m = offering(row, backup=100, cost=0.5)
        m.spare = pyo.Var(bounds=(0, 100))
        m.covered.set_value(row["wind"] + m.backup + m.spare >= m.offer)
        m.profit.expr -= 0.6 * m.spare
        return m

    model = ScenarioModel(build, "offer", limits=[CVaRLimit("backup", 0.5, 1)])
    with pytest.raises(InputError, match='limit on "backup"'):
        load_problem(model)[0].solve(WINDS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: offer(most=None, backup=2), "covered has a chance limit, but nothing bounds"),
        (lambda: ChanceLimit("covered", 5), "probability of a violation"),
        (lambda: CVaRLimit("loss", 0, 1), "alpha"),
        (lambda: ScenarioModel(offering, "offer", limits=[ChanceLimit("cover", 0.1)]), "covered"),
        (lambda: ScenarioModel(offering, "offer", limits=[ChanceLimit("backup", 0.1)]), "binary"),
    ],
)
def test_a_limit_that_cannot_be_kept_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        load_problem(make())[0].check(WINDS)
