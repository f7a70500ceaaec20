import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import TwoStage, load_problem
from experiments.datasets.weather import generate_weather
from methods import InputError, Rows, select
from methods.data.history import History

YEARLY = {
    "solar": 45,
    "wind_onshore": 110,
    "wind_offshore": 190,
    "ccgt": 90,
    "ocgt": 50,
    "battery": 80,
}


def written_out(scenarios, probabilities, mean_load):
    """The model as it is defined, with the battery's joint limit and no decomposition."""
    m, days, hours = pyo.ConcreteModel(), range(len(probabilities)), range(24)
    m.size = pyo.Var(list(YEARLY), bounds=(0, None))
    m.flow = pyo.Var(["ccgt", "ocgt", "lost", "in", "out", "level"], days, hours, bounds=(0, None))
    m.rules = pyo.ConstraintList()
    for (s, t), row in scenarios.iterrows():
        ccgt, ocgt, lost, into, out, level = m.flow[:, s, t]
        wind_and_sun = sum(row[name] * m.size[name] for name in list(YEARLY)[:3])
        m.rules.add(wind_and_sun + ccgt + ocgt + out - into + lost >= row["load"] / mean_load)
        m.rules.add(level == m.flow["level", s, (t - 1) % 24] + 0.95 * into - out / 0.95)
        for used, name in [
            (ccgt, "ccgt"),
            (ocgt, "ocgt"),
            (into + out, "battery"),
            (level / 4, "battery"),
        ]:
            m.rules.add(used <= m.size[name])
    building = sum(1000 / 365 * cost * m.size[name] for name, cost in YEARLY.items())
    prices = {"ccgt": 110, "ocgt": 170, "lost": 5000}
    m.cost = pyo.Expression(
        days,
        rule=lambda m, s: (
            building + sum(c * m.flow[k, s, t] for k, c in prices.items() for t in hours)
        ),
    )
    return m


@pytest.fixture(scope="module")
def days():
    return History.of(generate_weather(365), "day").rows


def test_the_decomposition_agrees_with_the_model_written_out(days):
    (ours,) = load_problem("energy", battery_cost=80)
    model = TwoStage(written_out, first_stage="size", outcome="cost", sense="min")
    (theirs,) = load_problem(model, mean_load=generate_weather(365)["load"].mean())
    some = days.take(np.array([5, 100, 190, 280]), np.array([0.1, 0.2, 0.4, 0.3]))
    assert ours.solve(some).value == pytest.approx(theirs.solve(some).value)

    sizes = dict(zip(YEARLY, [3, 0.3, 0.8, 0.4, 0.2, 0.5], strict=True))
    named = {f"size[{name}]": size for name, size in sizes.items()}
    assert ours.evaluate(sizes, some).contributions == pytest.approx(
        theirs.evaluate(named, some).contributions
    )


def test_a_quarter_hour_counts_a_quarter_and_a_week_seven_days():
    hourly = generate_weather(14)
    fine = hourly.reindex(
        pd.date_range(hourly.index[0], periods=14 * 96, freq="15min"), method="ffill"
    )
    (problem,), sizes = load_problem("energy"), dict.fromkeys(YEARLY, 0.3) | {"battery": 0}
    cuts = (hourly, "day"), (fine, "day"), (hourly, "week")
    values = [problem.evaluate(sizes, History.of(*cut).rows).value for cut in cuts]
    assert values == pytest.approx([values[0]] * 3)


def test_with_nothing_built_all_load_is_lost(days):
    evaluation = load_problem("energy")[0].evaluate(dict.fromkeys(YEARLY, 0), days)
    assert (evaluation.value, evaluation.metrics["lost_load"]) == pytest.approx((24 * 5000, 1))


def test_columns_are_mapped_and_checked():
    table = generate_weather(3).rename(columns={"load": "demand"}).drop(columns="wind_offshore")
    rows = History.of(table, "day").rows
    (mapped,) = load_problem("energy", load="demand", wind_offshore="")
    mapped.check(rows)
    assert mapped.solve(rows).decision["wind_offshore"] == 0
    for problem, data, message in [
        (load_problem("energy")[0], rows, '`load="COLUMN"`'),
        (mapped, History.of(100 * table, "day").rows, "capacity factors"),
        (mapped, Rows.of(table), "needs periods"),
    ]:
        with pytest.raises(InputError, match=message):
            problem.check(data)


def test_the_reference_optimum_and_fast_forwards_gap(shared):
    table = pd.read_csv(shared / "data/europe_east_hourly.csv", index_col=0, parse_dates=True)
    rows, (problem,) = History.of(table, "day").rows, load_problem("energy")
    assert problem.optimum(rows).value == pytest.approx(2182.69, abs=0.01)
    chosen = select(rows, 10, "fast-forward")
    decision = problem.solve(rows.take(chosen.indices, chosen.probabilities)).decision
    assert problem.evaluate(decision, rows).value / 2182.69 == pytest.approx(1.073, abs=5e-4)
