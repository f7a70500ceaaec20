"""The exported files in the real PyPSA and mpi-sppy, against values found without them."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

from tests.runner.exports.selections import WEATHER, chosen, content

EXAMPLE = Path(__file__).parents[3] / "examples" / "mpisppy_days.py"
DAYS = {"2002-07-01": 0.75, "2001-01-03": 0.25}


def written(folder, name, selection, table):
    path = folder / f"{name}.csv"
    path.write_bytes(content(name, selection, table))
    return path


def test_pypsa_counts_costs_energy_and_storage_in_the_right_hours(tmp_path):
    import pypsa

    assert not pypsa.options.general.allow_network_requests
    table = WEATHER[["load"]].resample("30min").ffill()
    selection = chosen(list(DAYS), list(DAYS.values()), steps=48, step_hours=0.5)
    path = written(tmp_path, "pypsa", selection, table)

    days = pd.read_csv(path, index_col="snapshot", parse_dates=True)
    network = pypsa.Network()
    network.set_snapshots(days.index)
    network.snapshot_weightings = days[["objective", "stores", "generators"]]
    network.add("Bus", "grid")
    network.add("Load", "load", bus="grid", p_set=days["load"])
    network.add("Generator", "gas", bus="grid", p_nom=9999, marginal_cost=100)
    network.add("Generator", "wood", bus="grid", p_nom=9999, marginal_cost=40, e_sum_max=1e6)
    network.add("Store", "tank", bus="grid", e_nom=50, e_initial=50)
    status, _ = network.optimize(solver_name="highs", include_objective_constant=False)

    demand = 8760 * sum(p * WEATHER.loc[day, "load"].mean() for day, p in DAYS.items())
    # The tank saves most on the likelier day, which comes 365 × 0.75 times a year.
    stored = 50 * 365 * 0.75
    assert status == "ok"
    assert network.objective == pytest.approx(40 * 1e6 + 100 * (demand - 1e6 - stored))


def test_the_mpisppy_example_finds_the_optimum_of_a_line_search(tmp_path):
    path = written(tmp_path, "csv", chosen(list(DAYS), list(DAYS.values())), WEATHER)
    cost, capacities = runpy.run_path(str(EXAMPLE))["solve"](path)

    def cost_with(wind):
        gas = np.array(
            [WEATHER.loc[day, "load"] - wind * WEATHER.loc[day, "wind_onshore"] for day in DAYS]
        ).clip(min=0)
        return 12.5 * wind + 10 * gas.max() + 110 * gas.mean(axis=1) @ list(DAYS.values())

    best = minimize_scalar(cost_with, bounds=(0, 1e5), method="bounded")
    assert best.x > 1
    assert cost == pytest.approx(best.fun)
    assert capacities["capacity[wind]"] == pytest.approx(best.x, rel=1e-4)
