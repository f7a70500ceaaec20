"""A bound problem keeps what it builds, and `problem-driven` judges all seasons together."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import ChanceLimit, ScenarioModel, load_problem, optimality_gap
from methods import (
    Evaluation,
    InputError,
    Problem,
    Scenarios,
    Solution,
    bind,
    select,
    select_periods,
)
from tests.methods.covering import Covering

pytestmark = pytest.mark.filterwarnings("ignore:the set's own value")


def hiring(need, price=3.0):
    m = pyo.ConcreteModel()
    m.own, m.hire = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.met = pyo.Constraint(expr=m.own + m.hire >= need)
    m.cost = pyo.Objective(expr=m.own + price * m.hire)
    return m


def test_a_bound_problem_builds_each_row_once_for_all_calls():
    built, needs = [], np.arange(1.0, 22)[:, None]
    model = ScenarioModel(lambda row: built.append(row.name) or hiring(row.iloc[0]), "own")
    problem = bind(load_problem(model), needs)
    chosen = select(needs, 2, problem=problem, rounds=2)
    optimality_gap(problem, needs, chosen, block=1)
    assert (problem.sense, problem.evaluate({"own": 0}).value) == ("min", pytest.approx(33))
    assert problem.optimum().value == pytest.approx(14 + 3 * 28 / 21)
    assert sorted(built) == list(range(21))


def test_binding_a_bound_problem_again_takes_the_new_data_and_globals():
    prices = [3.0]
    model = ScenarioModel(lambda row: hiring(row.iloc[0], prices[0]), "own")
    problem = bind(load_problem(model), [[4]])
    assert problem.optimum().value == pytest.approx(4)
    assert bind(problem, [[10]]).optimum().value == pytest.approx(10)
    prices[0] = 0.5
    assert bind(problem, [[4]]).optimum().value == pytest.approx(2)


def test_a_users_class_never_sees_a_weight_of_zero():
    problem = bind(Covering(), [[1], [470], [2]], weights=[1, 0, 1])
    solution = problem.solve(Scenarios.whole(problem.history))
    found = problem.evaluate(solution.decision)
    assert (solution.value, found.contributions.tolist()) == (2, [2, 0, 2])
    assert not found.infeasible.any()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (None, "NoneType has no sense"),
        ("portfolio", "load_problem"),
        ([Covering(), Covering()], "one problem, not 2"),
        (type("Least", (Covering,), {"sense": "least"})(), "sense must be"),
    ],
)
def test_what_is_no_single_problem_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        bind(problem, [[1.0]])


class Newsvendor(Problem):
    """Own the 90% quantile of a day's peak: a unit costs 1, and a missing one 10."""

    sense = "min"

    def __init__(self):
        self.seasons_seen = set()

    def solve(self, scenarios):
        self.seasons_seen.add(len(set(scenarios.seasons)))
        decisions = [{"own": peak} for peak in scenarios.values.max(axis=(1, 2))]
        solutions = [Solution(each, self.evaluate(each, scenarios).value) for each in decisions]
        return min(solutions, key=lambda each: each.value)

    def evaluate(self, decision, rows):
        costs = decision["own"] + 10 * (rows.values.max(axis=(1, 2)) - decision["own"]).clip(min=0)
        return Evaluation(rows.weights @ costs, costs)


def seasonal_loads():
    times = pd.date_range("2021", periods=730, freq="12h")
    level = 60 + 30 * np.cos(2 * np.pi * times.day_of_year / 365)
    return pd.DataFrame({"load": level * np.random.default_rng(0).lognormal(0, 0.2, 730)}, times)


@pytest.mark.parametrize("mode", ["free", "bounded", "equal"])
def test_seasons_are_searched_together_and_keep_their_shares(mode):
    table, problem = seasonal_loads(), Newsvendor()
    chosen = select_periods(table, 2, problem=problem, seasons="quarters", probabilities=mode)
    quarters = pd.DatetimeIndex(chosen.labels).quarter
    shares = pd.Series(chosen.overall_probabilities).groupby(quarters.to_numpy())
    assert shares.size().tolist() == [2] * 4
    assert shares.sum().tolist() == pytest.approx(np.array([90.25, 91, 92, 92]) / 365.25, rel=1e-3)
    assert (shares.max() / shares.min()).max() <= {"free": 99, "bounded": 10.01, "equal": 1}[mode]
    assert problem.seasons_seen == {4}


def test_the_decision_for_all_seasons_is_the_best_for_the_year():
    table, costs = seasonal_loads(), []
    peaks = table["load"].resample("D").max()
    options = {"problem": Newsvendor(), "seasons": "quarters", "probabilities": "equal"}
    for seed in range(3):
        chosen = select_periods(table, 2, seed=seed, **options)
        own = peaks[chosen.labels].max()  # since each of the eight days is likelier than 10%
        costs.append(own + 10 * (peaks - own).clip(lower=0).mean())
    least = min(own + 10 * (peaks - own).clip(lower=0).mean() for own in peaks)
    assert np.median(costs) <= 1.002 * least


def test_a_chance_limit_holds_over_the_year_and_not_in_each_season():
    def build(day):
        m = pyo.ConcreteModel()
        m.own = pyo.Var(bounds=(0, 500))
        m.met = pyo.Constraint(expr=m.own >= day["load"].max())
        m.cost = pyo.Objective(expr=m.own)
        return m

    table, rounds = seasonal_loads(), []
    problem = load_problem(ScenarioModel(build, "own", limits=[ChanceLimit("met", 0.1)]))
    select_periods(table, 2, problem=problem, seasons="quarters", rounds=8, progress=rounds.append)
    least = np.sort(table["load"].resample("D").max())[365 - 36 - 1]
    assert least * (1 - 1e-6) <= rounds[-1].best_value <= 1.01 * least
