"""Months, years and segments in the exports, the command and experiments."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest

from methods import InputError, Scenarios, select_periods
from runner.export.csv_tables import scenario_csv
from runner.plan.plan import make_plan
from tests.runner.commands import call
from tests.runner.exports.selections import WEATHER, exported

DAILY = WEATHER.resample("D").mean()


def test_pypsa_solves_weather_years_as_a_line_search_does():
    import pypsa

    chosen = select_periods(DAILY, 3, period="year", leap_days=False, include="2004-01-01")
    lines = exported("pypsa-scenarios", chosen, DAILY)
    weightings = lines.groupby("snapshot")[["objective", "stores", "generators"]].first()
    network = pypsa.Network()
    network.set_snapshots(weightings.index)
    network.snapshot_weightings = weightings
    network.add("Bus", "grid")
    network.add("Load", "load", bus="grid")
    network.add("Generator", "wind", bus="grid", p_nom_extendable=True, capital_cost=1e5)
    network.add("Generator", "gas", bus="grid", p_nom=1e5, marginal_cost=100)
    network.set_scenarios(lines.groupby("scenario")["probability"].first())
    for name, own in lines.set_index("snapshot").groupby("scenario"):
        network.loads_t.p_set[name, "load"] = own["load"]
        network.generators_t.p_max_pu[name, "wind"] = own["wind_onshore"]
    assert network.optimize(log_to_console=False, include_objective_constant=False)[0] == "ok"

    days = DAILY.drop(pd.Timestamp("2004-02-29"))
    years = np.stack(
        [days.loc[str(start.year), ["load", "wind_onshore"]] for start in chosen.labels]
    )
    load, wind = years[..., 0], years[..., 1]
    sizes = (load / wind).ravel()  # at which the cost has its kinks
    burnt = (load - sizes[:, None, None] * wind).clip(min=0).sum(axis=2) @ chosen.probabilities
    costs = 1e5 * sizes + 100 * 24 * burnt
    assert sorted(chosen.probabilities) == pytest.approx([0.25, 0.25, 0.5])
    assert network.objective == pytest.approx(costs.min())
    built = network.generators["p_nom_opt"].xs("wind", level="name")
    assert list(built) == pytest.approx([sizes[costs.argmin()]] * 3)


def test_scenarios_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="leap_days=False"):
        exported("pypsa-scenarios", select_periods(DAILY, 4, period="year"), DAILY)


@pytest.mark.parametrize("segments", [None, 5])
def test_pypsas_weights_give_a_years_energy_from_all_months(segments):
    table = DAILY.loc["2001"]
    lines = exported("pypsa", select_periods(table, 12, period="month", segments=segments), table)
    load = lines["load (average)" if segments else "load"]
    assert len(lines) == (60 if segments else 365)
    assert lines["objective"] @ load == pytest.approx(24 * table["load"].sum())
    lasting = pd.to_datetime([*lines["snapshot"], "2002-01-01"]).diff()[1:] / pd.Timedelta("1h")
    for name in ("objective", "stores", "generators"):
        assert list(lines[name]) == pytest.approx(list(lasting))


def test_the_command_saves_and_applies_months_with_segments(tmp_path):
    data, saved, first, second = (tmp_path / name for name in ("d.csv", "s.json", "1.csv", "2.csv"))
    WEATHER.loc["2004-01":"2004-04"].to_csv(data)
    cutting = "--period=month", "--no-leap-days", "--start-hour=6", "--segments=4"
    call("select", data, "--size=3", "--save", saved, "--out", first, *cutting)
    call("select", data, "--apply", saved, "--out", second)
    assert first.read_bytes() == second.read_bytes()
    hours = pd.read_csv(first).groupby("scenario")["hours"].sum()
    assert dict(hours) == {
        "2004-01-01 06:00": 744,
        "2004-02-01 06:00": 672,
        "2004-03-01 06:00": 744,
    }
    for flag, message in [
        ("--format=times", "times cannot hold segments"),
        ("--no-leap-days", "--no-leap-days cannot change"),
    ]:
        assert message in call("select", data, "--apply", saved, flag, status=2).stderr


def test_an_experiment_takes_years_of_one_length_and_dates_their_steps():
    data = {"frame": DAILY, "period": "year", "first_month": 7}
    experiment = {"data": data, "sizes": [1], "problem": "energy", "methods": ["random"]}
    with pytest.raises(InputError, match=r"from 365 to 366 steps.*leap_days=False"):
        make_plan(experiment, in_process=True)
    rows = make_plan(experiment, in_process=True, leap_days=False).cases[0].train
    lines = pd.read_csv(BytesIO(scenario_csv(Scenarios.among(rows, [2], [1]))))
    assert list(lines["time"].iloc[[0, -1]]) == ["2003-07-01", "2004-06-30"]
    np.testing.assert_allclose(lines["load"], DAILY.loc[lines["time"], "load"])
