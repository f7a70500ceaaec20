"""Multi-stage problems: the reservoir, users' stage models, and the checks on their answers."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import StageModel, State, load_problem, optimality_gap
from experiments.datasets.inflows import generate_inflows
from methods import Analogs, InputError, Move, Rows, Tree, bind, select

ROOT = Path(__file__).parents[2]
BRAZIL = ROOT.parent / "shared/data/brazil_inflows_monthly.csv"
INFLOWS = generate_inflows(4)
PARENTS = [-1, 0, 0, 1, 1, 2]
PROBABILITIES = [1, 0.4, 0.6, 0.1, 0.3, 0.6]


def path(*values, start="2001-01-01"):
    times = pd.date_range(start, periods=len(values), freq="MS")
    labels = [f"r{n}" for n in range(len(values))]
    return Tree.path(np.array(values, dtype=float).reshape(-1, 1, 1), labels, ("x",), times)


def tree(values, start="2001-01-01"):
    flat = path(*values, start=start)
    shape = {"parents": np.array(PARENTS), "probabilities": np.array(PROBABILITIES)}
    return replace(flat, times=flat.times[:3], **shape)


def test_the_reservoir_saves_water_for_a_drought_that_is_likely_enough():
    (problem,) = load_problem(
        "reservoir", demand=10, tier_sizes=(4, 9), tier_costs=(1, 10), water_worth=0.5
    )
    fan = replace(path(0, 0, 10_000), parents=np.array([-1, 0, 0]))
    likely, unlikely = (
        problem.move(replace(fan, probabilities=np.array([1, dry, 1 - dry])), {"stored": 10})
        for dry in (0.5, 0.01)
    )
    assert likely == Move({"stored": 4}, 4, 4 + 0.5 * (4 + 2 * 10) - 0.5 * 4 * 0.5)
    assert unlikely == Move({"stored": 0}, 0, pytest.approx(0.01 * (4 + 6 * 10)))


def test_a_move_on_a_lattice_is_refused():
    lattice = Analogs(INFLOWS, weighting="none").lattice(INFLOWS, 2)
    with pytest.raises(InputError, match="not a Lattice"):
        load_problem("reservoir")[0].move(lattice, {"stored": 1})


def test_the_reservoir_spills_nothing_that_it_could_keep():
    (problem,) = load_problem("reservoir", demand=10, store=50, water_worth=0)
    assert problem.move(path(30_000, 900_000), {"stored": 5}).state == {"stored": 25}


@pytest.mark.skipif(not BRAZIL.exists(), reason="needs ../shared")
def test_perfect_foresight_on_the_brazilian_inflows_has_the_reference_cost():
    table, (problem,) = (
        pd.read_csv(BRAZIL, index_col=0, parse_dates=True),
        load_problem("reservoir"),
    )
    runs = [table.loc[str(year) : str(year + 4)] for year in range(1984, 2014, 5)]
    paths = [Tree.path(run.to_numpy()[:, None], list(run.index), (), run.index) for run in runs]
    start = problem.initial_state(Rows.of(runs[0]))
    assert round(sum(problem.move(each, start).expected for each in paths) / 360) == 2438


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda p: p.check(Rows.of(INFLOWS.to_numpy())), "one row a month"),
        (lambda p: p.check(Rows.of(INFLOWS.iloc[::12])), "one row a month"),
        (lambda p: p.check(Rows.of(-INFLOWS)), "sums the columns as inflows"),
        (lambda p: p.move(path(1), {"level": 1}), r"a number for each of \['stored'\]"),
        (lambda p: p.move(path(1), {"stored": 300}), "holds from 0 to 284.9"),
        (lambda p: p.move(replace(path(1), times=None), {"stored": 1}), "has no times"),
        (lambda p: load_problem("reservoir", demand=(1, 2)), "one number or twelve"),
        (lambda p: load_problem("reservoir", tier_sizes=[20, 100]), "A list makes variants"),
        (lambda p: load_problem("reservoir", demand=200), "unmet in a drought"),
        (lambda p: select(INFLOWS, 3, "problem-driven", problem=p), "has many stages"),
        (lambda p: optimality_gap(p, INFLOWS, select(INFLOWS, 3, "random")), "has many stages"),
    ],
)
def test_the_reservoir_refuses(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(load_problem("reservoir")[0])


def test_the_example_makes_the_moves_of_the_built_in_reservoir():
    (built_in,) = load_problem("reservoir", store=60)
    (own,) = load_problem(f"{ROOT}/examples/reservoir.py:MODEL", store=60)
    own, rng = pickle.loads(pickle.dumps(own)), np.random.default_rng(0)
    state = own.initial_state(Rows.of(INFLOWS))
    assert state == built_in.initial_state(Rows.of(INFLOWS)) == {"stored": 30}
    for start in INFLOWS.index[:14]:
        ahead = tree(rng.uniform(30_000, 120_000, 6), start)
        mine, theirs = own.move(ahead, state), built_in.move(ahead, state)
        assert (mine.value, mine.expected) == pytest.approx((theirs.value, theirs.expected))
        assert mine.state == pytest.approx(theirs.state)
        state = mine.state
    assert own.final_value(state) == pytest.approx(-100 * state["stored"])


def test_a_states_function_sees_the_defaults_of_build():
    (own,) = load_problem(f"{ROOT}/examples/reservoir.py:MODEL")
    assert own.initial_state(Rows.of(INFLOWS)) == {"stored": 284.9 / 2}


def trade(m, demand, month):
    """Fill a block with a stage in which whole crates of two goods are ordered, and sold later."""
    m.before, m.after = pyo.Var(["a", "b"]), pyo.Var(["a", "b"], bounds=(0, 9))
    m.due, m.ordered = pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.sold = pyo.Var(["a", "b"], bounds=(0, demand))
    m.stock = pyo.Constraint(
        ["a", "b"], rule=lambda m, k: m.after[k] <= m.before[k] + 2.5 * m.due - m.sold[k]
    )
    return (
        (3 + month) * m.sold["a"] + (2 - month / 7) * m.sold["b"] - 9 * 1.01**month * m.ordered - 1
    )


def shop(row, sign=1):
    m = pyo.ConcreteModel()
    profit = trade(m, row["x"], row.attrs["time"].month)
    m.goal = pyo.Objective(expr=sign * profit, sense=pyo.maximize if sign > 0 else pyo.minimize)
    return m


@pytest.mark.parametrize(("seed", "sign"), [(0, 1), (1, -1), (2, 1)])
def test_a_stage_model_has_the_optimum_of_the_extensive_form(seed, sign):
    ahead = tree(np.random.default_rng(seed).uniform(1, 8, 6))
    whole, profits = pyo.ConcreteModel(), []
    whole.node, whole.links = pyo.Block(range(6)), pyo.ConstraintList()
    for n, node in whole.node.items():
        profits.append(trade(node, ahead.values[n].item(), 1 + ahead.stages[n]))
        last = whole.node[PARENTS[n]] if n else None
        whole.links.add(node.due == (last.ordered if n else 1))
        for k, first in ("a", 4), ("b", 0):
            whole.links.add(node.before[k] == (last.after[k] if n else first))
    left = sum(PROBABILITIES[n] * 0.5 * sum(whole.node[n].after.values()) for n in (3, 4, 5))
    whole.goal = pyo.Objective(expr=np.dot(PROBABILITIES, profits) + left, sense=pyo.maximize)
    pyo.SolverFactory("appsi_highs").solve(whole)

    states = {
        "stock": State("before", "after", {"a": 4, "b": 0}, worth=0.5),
        "order": State("due", "ordered", 1),
    }
    (problem,) = load_problem(StageModel(shop, states), sign=sign)
    move = problem.move(ahead, problem.initial_state(Rows.of(INFLOWS.set_axis([*"xabc"], axis=1))))
    assert problem.sense == ("max" if sign > 0 else "min")
    assert sign * move.expected == pytest.approx(whole.goal())
    assert sign * move.value == pytest.approx(pyo.value(profits[0]))
    root = whole.node[0]
    left = {"stock[a]": root.after["a"](), "stock[b]": root.after["b"](), "order": root.ordered()}
    assert move.state == pytest.approx(left)
    assert problem.final_value(dict.fromkeys(left, 3)) == sign * 3


def tank(row, change=lambda m, row: None):
    m = pyo.ConcreteModel()
    m.before, m.after, m.buy = pyo.Var(), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 2))
    m.use = pyo.Constraint(expr=m.after == m.before + m.buy - row.to_numpy().sum())
    m.cost = pyo.Objective(expr=m.buy)
    change(m, row)
    return m


def tank_with(change=lambda m, row: None, states=None, **parameters):
    states = states or {"level": State("before", "after", 0)}
    return load_problem(StageModel(tank, states, change=change), **parameters)[0]


def test_a_variable_may_both_come_in_and_go_out():
    def lagged(m, row):
        m.older = pyo.Var()
        m.cost.expr += 10 * m.older

    states = {"level": State("before", "after", 0), "lag": State("older", "before", 0)}
    move = tank_with(lagged, states).move(path(1, 1, 1), {"level": 3, "lag": 7})
    assert move == Move({"level": 2, "lag": 3}, 70, 10 * (7 + 3 + 2))


def test_a_quadratic_cost_spreads_the_purchases():
    problem = tank_with(lambda m, row: m.cost.set_value(m.buy**2))
    move = problem.move(path(0, 0, 3), {"level": 0})
    assert (move.state["level"], move.value, move.expected) == pytest.approx((1, 1, 3), abs=1e-5)


def test_a_period_is_a_table_with_its_label_and_time():
    seen = []
    problem = tank_with(lambda m, row: seen.append((row.shape, *map(str, row.attrs.values()))))
    problem.move(replace(path(0), values=np.ones((1, 2, 1))), {"level": 0})
    assert seen == [((2, 1), "r0", "2001-01-01 00:00:00")]


@pytest.mark.parametrize(
    "price",
    [
        lambda time: time.month,
        lambda time: (time - pd.Timestamp("2000")).days,
        lambda time: {pd.Timestamp("2002-03"): 5}.get(time, 1),
        lambda time: time.year if type(time) is pd.Timestamp else 0,
    ],
)
def test_a_stage_is_built_with_its_real_time(price):
    problem = tank_with(lambda m, row: m.cost.set_value(price(row.attrs["time"]) * m.buy))
    times = pd.date_range("2001", periods=24, freq="MS")
    costs = [problem.move(path(1, start=time), {"level": 0}).value for time in times]
    assert costs == list(map(price, times))


@pytest.mark.parametrize(
    ("change", "uses", "message"),
    [
        (lambda m, row: m.del_component("before"), [1], 'Var "before"'),
        (lambda m, row: m.before.fix(0), [1], "before is fixed"),
        (lambda m, row: m.before.setlb(1), [1], "is 0, but its incoming variable before takes"),
        (lambda m, row: m.before.setub(0), [0, 3], r"\(row r1\) is infeasible, whatever"),
        (lambda m, row: m.before.setub(1), [-2, 0], "bounds of the incoming variables"),
        (lambda m, row: None, [3], r"2001-01-01 00:00:00 \(row r0\) is infeasible from level = 0"),
        (lambda m, row: None, [2, 3], "no plan that begins with"),
        (lambda m, row: m.use.set_value(m.after == m.before * m.buy), [1], "use is not linear"),
        (lambda m, row: m.cost.set_sense(-1 if row["x"] else 1), [0, 1], "the same sense"),
        (lambda m, row: (m.use.deactivate(), m.buy.setlb(None)), [1], "Unbounded"),
    ],
)
def test_a_mistake_in_a_stage_is_named(change, uses, message):
    with pytest.raises(InputError, match=message):
        tank_with(change).move(path(*uses), {"level": 0})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tank_with(risk_weight=0.5), "takes no `risk_weight`"),
        (lambda: tank_with().move(path(1), {"stock": 0}), r"each of \['level'\]"),
        (lambda: tank_with().move(path(1), {"level": np.nan}), "finite number"),
        (lambda: StageModel(tank, {"level": ("before", "after")}), "at least one state"),
        (lambda: State(pyo.Var(), "after", 0), "names of variables"),
        (
            lambda: tank_with(states={"level": State("before", "after", {1: 0})}).check(
                Rows.of(INFLOWS)
            ),
            "initial: a state must give",
        ),
        (
            lambda: load_problem(StageModel(shop, {"s": State("before", "ordered", 0)}))[0].move(
                path(1), {"s": 0}
            ),
            "the same index",
        ),
    ],
)
def test_a_mistake_in_the_declaration_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (3.0, "must return a methods.Move"),
        (Move([1.0], 0, 0), "must give the state as"),
        (Move({"level": np.inf}, 0, 0), "level is inf"),
        (Move({}, None, 0), "its value is None"),
    ],
)
def test_the_moves_of_a_users_class_are_checked(answer, message):
    class Own:
        staged, sense = True, "min"

        def initial_state(self, rows):
            return {}

        def move(self, tree, state):
            return answer

    problem = bind(load_problem(Own), INFLOWS)
    assert problem.final_value({}) == 0
    with pytest.raises(InputError, match=message):
        problem.move(path(1), {})
