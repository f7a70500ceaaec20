import pickle
from pathlib import Path

import numpy as np
import pytest

from evaluation import load_problem
from evaluation.scoring import score
from experiments.datasets.demand import generate_demand
from experiments.datasets.returns import generate_returns
from methods import InputError, Rows, select
from methods.binding import bind_variants

EXAMPLES = Path(__file__).parents[2] / "examples"
PORTFOLIO, NEWSVENDOR = f"{EXAMPLES}/portfolio.py:PORTFOLIO", f"{EXAMPLES}/newsvendor.py:NEWSVENDOR"

TRUCKS = """import pyomo.environ as pyo
from evaluation import TwoStage

def build(scenarios, probabilities, hire=5, most_hired=1):
    m, need = pyo.ConcreteModel(), scenarios.iloc[:, 0]
    m.own = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.hired = pyo.Var(scenarios.index, domain=pyo.NonNegativeIntegers, bounds=(0, most_hired))
    m.enough = pyo.Constraint(scenarios.index, rule=lambda m, s: m.own + m.hired[s] >= need[s])
    m.cost = pyo.Expression(scenarios.index, rule=lambda m, s: 1 + 2 * m.own + hire * m.hired[s])
    return m

TRUCKS = TwoStage(build, first_stage="own", outcome="cost", sense="min")
"""
NEEDS = Rows.of([[0.5], [1.5], [1.2], [2.5]])


@pytest.fixture
def load(tmp_path):
    def load(text=TRUCKS, name="TRUCKS", **parameters):
        (tmp_path / "model.py").write_text(text)
        return load_problem(f"{tmp_path}/model.py:{name}", **parameters)

    return load


def test_the_pyomo_portfolio_agrees_with_the_built_in_one():
    rows = Rows.of(generate_returns(40, 6))
    for ours, theirs in zip(load_problem("portfolio"), load_problem(PORTFOLIO), strict=True):
        assert theirs.solve(rows).value == pytest.approx(ours.solve(rows).value)


def test_the_pyomo_portfolio_gives_the_reference_errors(paper_returns, expected):
    rows, chosen = Rows.of(paper_returns), select(paper_returns, 10)
    scenarios = rows.take(chosen.indices, chosen.probabilities)
    errors = [
        each.optimum().value - score(each, each.solve(scenarios), rows).out_of_sample
        for each in bind_variants(load_problem(PORTFOLIO), rows)
    ]
    reference = expected["fast_forward_dimension_25_size_10"]["discretization_errors"]
    assert errors == pytest.approx(reference, abs=1e-5)


def test_the_newsvendor_orders_the_critical_fractile_and_has_the_right_slopes():
    demand = generate_demand(20, 2)
    (problem,) = load_problem(NEWSVENDOR, risk_weight=0, budget=1e6)
    order = list(problem.solve(Rows.of(demand)).decision.values())
    assert order == pytest.approx(np.quantile(demand, 4 / 9, axis=0, method="inverted_cdf"))
    evaluation = problem.evaluate({f"order[{name}]": 90 for name in demand}, Rows.of(demand))
    assert evaluation.contributions == pytest.approx((9 * demand.clip(upper=90) - 450).sum(axis=1))
    assert evaluation.features[:, :2] == pytest.approx(np.where(demand > 90, 4, -5))


def test_a_minimising_mip_with_risk_by_hand(load):
    neutral, averse = load(alpha=0.25, risk_weight=[0.5, 0])
    # Two trucks cost 5, and 5 more on one day in four; three always cost 7.
    assert (neutral.solve(NEEDS).decision, neutral.solve(NEEDS).value) == ({"own": 2}, 6.25)
    assert (averse.solve(NEEDS).decision, averse.solve(NEEDS).value) == ({"own": 3}, 7)
    assert averse.evaluate({"own": 2}, NEEDS).value == pytest.approx((6.25 + 10) / 2)


@pytest.mark.parametrize("domain", ["NonNegativeIntegers", "NonNegativeReals"])
def test_infeasible_rows_are_named_and_give_no_value(load, domain):
    (problem,) = load(TRUCKS.replace("NonNegativeIntegers, bounds", f"{domain}, bounds"))
    assert problem.evaluate({"own": 1}, NEEDS).infeasible.tolist() == [False, False, False, True]
    scored = score(problem, problem.solve(NEEDS.take(np.array([0]), np.ones(1))), NEEDS)
    assert (scored.out_of_sample, scored.infeasible_share) == (None, 0.25)


def test_a_problem_travels_without_its_file(load, tmp_path):
    (problem,) = load()
    problem.check(NEEDS)
    (tmp_path / "model.py").unlink()
    assert pickle.loads(pickle.dumps(problem)).solve(NEEDS).value == 6.25


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 + 2 * m.own", "1 / 0 * m.own", "model.py, line 9: ZeroDivisionError"),
        ("    return m", "    return m)", "model.py, line 10: SyntaxError"),
        ("TRUCKS =", "TRUCK =", 'Did you mean "TRUCK"'),
        ('"own"', '"owns"', 'Did you mean "own"'),
        ('"min"', '"least"', "line 12: sense must be"),
        ('"min"', '"min", hier=3', 'Did you mean "hire"'),
        ("2 * m.own", "m.own**2", r"cost\[0\] is not linear"),
        (
            "    return m",
            "    m.o = pyo.Objective(expr=m.own); return m",
            "leave the objective out",
        ),
        ("    return m", "    pass", "must return a pyomo ConcreteModel"),
        ("hire * m.hired[s]", "probabilities[s] * m.hired[s]", "depend on one another"),
        ("1 + 2 * m.own", "-m.own", "Unbounded"),
        ("NonNegativeIntegers)", "Binary)", "no decision is feasible"),
    ],
)
def test_a_mistake_in_the_model_is_named(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(TRUCKS.replace(old, new))[0].check(NEEDS)


PLAIN = """from methods import Evaluation, Solution
class Mean:
    sense = "min"
    def __init__(self, scale=[1, 2]):
        self.scale = scale
    def solve(self, scenarios):
        decision = {"at": scenarios.weights @ scenarios.values[:, 0]}
        return Solution(decision, self.evaluate(decision, scenarios).value)
    def evaluate(self, decision, rows):
        losses = self.scale * (rows.values[:, 0] - decision["at"]) ** 2
        return Evaluation(rows.weights @ losses, losses)
"""


def test_a_model_outside_pyomo_needs_only_sense_solve_and_evaluate(load):
    rows = Rows.of([[0], [2]])
    assert [each.optimum(rows).value for each in load(PLAIN, "Mean")] == [1, 2]
    wrong = load(PLAIN.replace("losses, losses", "losses, losses[:1]"), "Mean")[0]
    with pytest.raises(InputError, match="one entry for each of 2 rows"):
        wrong.evaluate({"at": 0}, rows)
