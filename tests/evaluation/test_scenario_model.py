"""A model of one scenario is taken as it is written."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import ScenarioModel, load_problem
from methods import InputError, Rows, bind, select

NEEDS = Rows.of([[1], [2], [4], [9]])


def hiring(row, price=3, sign=1, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.plan = pyo.Block()
    m.plan.own = pyo.Var([1], bounds=(0, 20))
    m.plan.afford = pyo.Constraint(expr=2 * m.plan.own[1] <= 30)
    m.hire = pyo.Var(bounds=(0, None), domain=domain)
    m.met = pyo.Constraint(expr=m.plan.own[1] + m.hire >= np.max(row.to_numpy()))
    sense = pyo.minimize if sign > 0 else pyo.maximize
    m.cost = pyo.Objective(expr=sign * (1 + m.plan.own[1] + price * m.hire), sense=sense)
    return m


def problem_of(build=hiring, first_stage="plan", **parameters):
    return load_problem(ScenarioModel(build, first_stage, **parameters))[0]


def test_mpisppys_farmer_gives_the_textbook_value_from_its_rows_labels():
    from mpisppy.tests.examples.farmer import scenario_creator

    problem = problem_of(lambda row: scenario_creator(row.name, num_scens=3), None)
    best = problem.optimum(Rows.of(pd.DataFrame({"same": 0.0}, ["scen0", "scen1", "scen2"])))
    assert best.value == pytest.approx(-108_390)
    assert sorted(best.decision.values()) == pytest.approx([80, 170, 250])
    with pytest.raises(InputError, match=r"ScenarioModel\(build"):
        load_problem(scenario_creator)


@pytest.mark.parametrize("name", ["plan", "plan.own", "plan.own[1]", "plan.own[*]"])
def test_the_first_stage_may_be_a_block_or_a_member(name):
    best = problem_of(first_stage=name).solve(NEEDS)
    assert (best.decision, best.value, best.gap) == ({"plan.own[1]": 4}, 8.75, 0)


def test_the_objective_gives_the_sense_once_the_problem_is_checked():
    problem, fresh = (problem_of(sign=-1, risk_weight=1, alpha=0.25) for _ in range(2))
    with pytest.raises(InputError, match="sense comes from its objective"):
        _ = problem.sense
    problem.check(NEEDS)
    assert problem.sense == "max"
    decision = {"plan.own[1]": 4}
    outcomes = problem.outcomes(decision, NEEDS)
    assert bind(fresh, NEEDS).summarise(decision, outcomes, NEEDS.weights).value == -20


def test_a_search_builds_each_row_once_for_all_risks():
    built, rows = [], Rows.of(np.arange(30.0)[:, None])
    model = ScenarioModel(lambda row: built.append(row.name) or hiring(row), "plan")
    problems = load_problem(model, risk_weight=[0, 0.5])
    select(rows, 3, "problem-driven", problem=problems, rounds=2)
    assert sorted(built) == list(range(30))


def test_the_first_stage_is_given_only_for_linear_recourse():
    stage = problem_of().first_stage(NEEDS)
    assert (stage.names, stage.columns[1].tolist()) == (("plan.own[1]",), [20])
    assert (stage.matrix.toarray().tolist(), stage.rows[1].tolist()) == ([[2]], [30])
    slopes = problem_of().outcomes({"plan.own[1]": 3}, NEEDS).slopes
    assert slopes.ravel().tolist() == [1, 1, -2, -2]
    last = problem_of(lambda row: hiring(row, domain=pyo.Integers if row.name == 3 else pyo.Reals))
    assert not last.outcomes({"plan.own[1]": 3}, NEEDS).tangent
    assert last.first_stage(NEEDS.take(np.array([3]), np.ones(1))) is None


def test_a_decision_over_an_unordered_set_has_one_order_and_its_slopes_follow_it():
    def build(row):
        m = pyo.ConcreteModel()
        m.buy = pyo.Var(row.index, bounds=(1, 2))
        m.cost = pyo.Objective(expr=sum(price * m.buy[good] for good, price in row.items()))
        return m

    prices = Rows.of(pd.DataFrame([range(1, 9)], columns=list("abcdefgh")))
    (problem,) = load_problem(ScenarioModel(build, "buy"))
    decision = problem.solve(prices).decision
    assert list(decision) == [f"buy[{good}]" for good in "abcdefgh"]
    backwards = dict(reversed(decision.items()))
    assert problem.outcomes(backwards, prices).slopes.tolist() == [list(range(8, 0, -1))]


@pytest.mark.parametrize("bare", [hiring, lambda day: 0, lambda: pyo.ConcreteModel(), None])
def test_a_bare_model_or_its_function_is_told_what_to_write(bare):
    with pytest.raises(InputError, match=r"ScenarioModel\(build"):
        load_problem(bare or pyo.ConcreteModel())


@pytest.mark.parametrize(
    ("build", "first_stage", "message"),
    [
        (hiring, None, "no root node"),
        (hiring, "plan.owns", 'Did you mean "plan.own"'),
        (lambda row: pyo.ConcreteModel(), "plan", "one active objective"),
        (lambda row: hiring(row, sign=row.iloc[0] - 3), "plan", "same sense"),
    ],
)
def test_a_mistake_is_named(build, first_stage, message):
    with pytest.raises(InputError, match=message):
        problem_of(build, first_stage).check(NEEDS)
