"""Solver settings, gaps, senses, a set for each variant, and a search that is interrupted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from methods import InputError
from runner import run_sweep
from tests.runner.capacity import DEMAND, Capacity
from tests.runner.commands import ROOT, computed, run, table
from tests.runner.shortcuts import logging_here, without_figures

GRID = {"sizes": [2], "methods": ["fast-forward"], "data": DEMAND}


class Hasty(Capacity):
    def optimum(self, rows):
        return replace(self.solve(rows.take(np.array([0]), np.ones(1))), gap=0.25)


def test_a_solve_that_stopped_early_is_only_a_decision_found(tmp_path):
    with logging_here(), without_figures():
        done = run_sweep(GRID, out=tmp_path, problem=Hasty, in_process=True, track_sets=False)
    assert "stopped early, with a solver's gap of 25%" in (tmp_path / "report.html").read_text()
    (row,) = done.results.to_dict("records")
    assert pd.isna([row["optimum"], row["discretization_error"]]).all()
    assert (row["best_found"], row["optimum_solver_gap"]) == (3, 0.25)
    assert row["solve_seconds"] > 0
    assert row["evaluate_seconds"] > 0
    assert "optimum" not in set(done.decisions["set_id"])


def test_a_breached_limit_keeps_its_value_and_counts_as_the_worst(tmp_path):
    pd.DataFrame({"wind": np.arange(1.0, 41)}).to_csv(tmp_path / "wind.csv", index=False)
    (tmp_path / "a.toml").write_text(
        f"sizes = [2]\nseeds = 1\ndata = 'wind.csv'\nmethods = ['fast-forward', 'problem-driven']\n"
        f"problem = '{ROOT}/examples/firm_offer.py:MODEL'"
    )
    done = run("sweep", "a.toml", "--in-process", "--no-track-sets", "--out=out", cwd=tmp_path)
    assert "40 rows, 1 column." in done.stderr
    assert "warning" not in done.stderr  # as of the made-up data that methods are warmed up on
    breach, kept = table(tmp_path / "out", "results").to_dict("records")
    assert breach["covered_violation"] > 0.05 >= round(kept["covered_violation"], 9)
    assert breach["discretization_error"] == np.inf
    assert breach["problem_value"] > breach["optimum"]
    report = (tmp_path / "out" / "report.html").read_text()
    assert "covered violation" in report
    assert "problem value" not in report


class Learning(Capacity):
    def check(self, rows):
        self.sense = "max" if self.cost > 0 else "min"


def test_the_sense_is_that_after_the_check(tmp_path):
    def smallest(data, size):
        return range(size)

    done = computed(GRID, tmp_path, problem=Learning, methods=[smallest])
    assert done.results[["out_of_sample", "optimum", "discretization_error"]].values.tolist() == [
        [6, 12, 6]  # less is worse
    ]
    with pytest.raises(InputError, match="has one sense"):
        computed(GRID, tmp_path, problem=Learning, parameters={"cost": [-1, 1]})


def test_each_variant_gets_the_set_that_it_would_get_alone(tmp_path):
    def sweep(weights, apart):
        method = {"problem-driven": {"rounds": 2, "per_variant": apart}}
        grid = {"sizes": [3], "methods": method, "data": {"generated": "returns", "dimensions": 5}}
        return computed(grid, tmp_path, parameters={"risk_weight": weights})

    both = sweep([0, 0.5], [False, True])
    assert both.sets["for_variant"].fillna("").tolist() == ["", "risk_weight=0", "risk_weight=0.5"]
    assert both.results["risk_weight"].tolist() == [0, 0.5, 0, 0.5]
    assert both.ranking["complete"].all()
    assert sweep([0.5], False).sets["set_id"][0] == both.sets["set_id"][2]


INTERRUPTED = """
from tests.runner.capacity import Capacity
class Model(Capacity):
    def solve(self, scenarios):
        if self.cost == 2:
            raise KeyboardInterrupt
        return super().solve(scenarios)
"""


def test_an_interrupted_selection_is_written_beside_an_existing_file(tmp_path):
    DEMAND.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.py").write_text(INTERRUPTED)
    (tmp_path / "set.csv").write_text("kept")
    flags = "--size=2", "--problem=model.py:Model", "--parameter=cost=1,2", "--per-variant"
    done = run("select", "rows.csv", *flags, "--out=set.csv", cwd=tmp_path, status=130)
    assert "written to set.interrupted.csv" in done.stderr
    assert (tmp_path / "set.csv").read_text() == "kept"
    assert pd.read_csv(tmp_path / "set.interrupted.csv")["cost"].tolist() == [1, 1, 2, 2]
