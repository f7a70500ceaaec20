"""Day-ahead commitment, against the same model written out in Pyomo."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import ScenarioModel, load_problem
from experiments.datasets.weather import generate_weather
from methods import InputError, Rows
from methods.data.history import History

UNITS = {"steam": 5, "ccgt": 9, "ocgt": 12}
FLEET = {  # size, minimum, running, no-load and start-up cost, as the docs give them
    "steam": (800, 400, 30, 4000, 100_000),
    "ccgt": (400, 160, 60, 3000, 20_000),
    "ocgt": (200, 50, 120, 2000, 4000),
}
WEATHER = generate_weather(20).resample("4h").mean()


def days(table):
    return History.of(table, "day").rows


def one_day(day):
    m = pyo.ConcreteModel()
    steps, kinds = list(day.index), list(FLEET)
    m.on = pyo.Var(steps, kinds, domain=pyo.Integers, bounds=lambda m, t, k: (0, UNITS[k]))
    m.output, m.starts = (pyo.Var(steps, kinds, bounds=(0, None)) for _ in range(2))
    m.shed = pyo.Var(steps, bounds=(0, None))
    m.rules, cost = pyo.ConstraintList(), 4 * 5000 * sum(m.shed.values())
    for t, step in day.iterrows():
        free = 5000 * step["solar"] + 5000 * step["wind_onshore"] + 2000 * step["wind_offshore"]
        load = 10_000 * step["load"] / WEATHER["load"].mean()
        m.rules.add(sum(m.output[t, :]) + m.shed[t] + free >= load)
        for k, (size, least, running, no_load, start) in FLEET.items():
            m.rules.add(m.output[t, k] <= size * m.on[t, k])
            m.rules.add(m.output[t, k] >= least * m.on[t, k])
            m.rules.add(m.starts[t, k] >= m.on[t, k] - m.on[max(t - 1, 0), k])
            cost += 4 * (running * m.output[t, k] + no_load * m.on[t, k]) + start * m.starts[t, k]
    m.cost = pyo.Objective(expr=cost)
    return m


def test_the_optimum_and_the_outcomes_are_those_of_the_mip():
    (problem,) = load_problem("commitment", **{f"{k}_units": n for k, n in UNITS.items()})
    (mip,) = load_problem(ScenarioModel(one_day, first_stage=["on"]))
    rows = days(WEATHER)
    scenarios = rows.take(np.array([2, 9, 15]), np.array([0.7, 0.29, 0.01]))
    solution = problem.solve(scenarios)
    assert solution.value == pytest.approx(mip.solve(scenarios).value, rel=1e-6)
    assert problem.evaluate(solution.decision, scenarios).value == pytest.approx(solution.value)

    same = {f"on[{t},{k}]": solution.decision[f"{k}[{t}]"] for t in range(6) for k in FLEET}
    outcomes = problem.outcomes(solution.decision, rows)
    assert outcomes.values == pytest.approx(mip.outcomes(same, rows).values)
    assert outcomes.metrics["lost_load"].any()
    assert outcomes.metrics["curtailed"].any()


def test_zones_of_any_unit_are_summed_and_need_no_renewables():
    zones = pd.DataFrame({"actual_a": 7 * WEATHER["load"], "actual_b": 2 * WEATHER["load"]})
    (summed,) = load_problem("commitment", load="actual_*")
    (single,) = load_problem("commitment", solar="", wind_onshore="", wind_offshore="")
    assert summed.optimum(days(zones)).value == pytest.approx(single.optimum(days(WEATHER)).value)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (Rows.of(WEATHER), "commitment problem needs periods"),
        (days(WEATHER.drop(columns="load")), 'load="COLUMN"'),
        (days(WEATHER.rename(columns={"solar": "pv"})), 'do without by `solar=""`'),
        (days(100 * WEATHER), "capacity factors from 0 to 1"),
    ],
)
def test_other_data_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        load_problem("commitment")[0].solve(rows)
