"""What users stored with the release f16007a opens whole, and no wrong result of it is reused.

That release wrote the files in f16007a/, from generated data. Never write them again. To keep the
result folders small, the reports' images and all but one figure are cut out, and only
`two-problems` keeps its MLflow database, whose folder is renamed /somewhere.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evaluation import link_storage
from methods import Lattice, PeriodSelection, Tree
from runner import load_results, read_table
from tests.runner.commands import assert_same_tables, call, computed, runs, stored, table

HERE = Path(__file__).with_name("f16007a")
SWEEPS = sorted(path.stem for path in HERE.glob("*.toml"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(HERE, tmp_path, dirs_exist_ok=True)
    shutil.unpack_archive(HERE / "results.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def rerun(name):
    """The results of a rerun, and by kind the records that it added."""
    out = Path("results", name)
    before = stored(out)
    done = computed(f"{name}.toml", out)
    added = {kind: lines[len(before[kind]) :] for kind, lines in stored(out).items()}
    return done, {kind: [json.loads(x)["record"] for x in lines] for kind, lines in added.items()}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_result_folder_opens_as_it_is(folder, name):
    out = folder / "results" / name
    done, results = load_results(out), table(out, "results")
    assert list(done.results["out_of_sample"]) == list(results["out_of_sample"])
    assert set(done.ranking["series"]) == set(results["series"])
    assert done.verdict.startswith("No winner")
    assert (done.steps is not None) == (name == "rolling")
    assert f"{name}: done." in call("status", out).stdout
    assert f"Results: {len(results)} same, 0 changed" in call("compare", out, out).stdout


@pytest.mark.parametrize("name", SWEEPS)
def test_a_rerun_gives_what_a_fresh_sweep_does(folder, name):
    done, _ = rerun(name)
    assert set(done.sets["status"]) == {"ok"}
    assert_same_tables(done.folder, computed(f"{name}.toml", folder / "fresh").folder)
    assert not list(folder.rglob("*.edited-*"))


def test_a_users_model_is_solved_anew_and_the_sets_and_the_built_in_problem_are_kept(folder):
    _, added = rerun("two-problems")
    assert added["sets"] == []
    solved = added["evaluations"] + added["optima"]
    assert [list(record["decision"]) for record in solved] == [["capacity"]] * 3


def test_a_set_that_a_users_model_chose_is_chosen_anew(folder):
    before = table(folder / "results/reserve", "sets").set_index("method")["set_id"]
    done, added = rerun("reserve")
    assert done.sets.set_index("method")["set_id"]["problem-driven"] != before["problem-driven"]
    assert (len(added["evaluations"]), len(added["optima"])) == (2, 1)


def test_an_outlier_of_weight_0_no_longer_binds_the_optimum(folder):
    assert table(folder / "results/outlier", "results")["optimum"][0] == pytest.approx(470)
    load = pd.read_csv("weighted.csv").query("weight > 0")["load"].to_numpy()
    best = min(capacity + 3 * (load - capacity).clip(min=0).mean() for capacity in load)
    done, added = rerun("outlier")
    assert len(added["sets"]) == 2
    assert list(done.results["optimum"]) == pytest.approx([best] * 2)
    assert done.sets.set_index("method")["size"]["all-rows"] == 29
    assert "better than solving on all rows" not in done.verdict


def test_sets_that_saw_held_out_price_changes_are_selected_anew(folder):
    before = table(folder / "results/overlap", "cases")["train_rows"]
    done, added = rerun("overlap")
    assert list(done.cases["train_rows"]) == list(before - 4)
    assert len(added["sets"]) == len(added["evaluations"]) == 2


def test_a_set_of_columns_of_unlike_scale_is_selected_anew_and_the_optimum_is_kept(folder):
    _, added = rerun("scales")
    assert (len(added["sets"]), len(added["optima"])) == (1, 0)


def test_a_rolling_backtest_is_run_anew(folder):
    done, added = rerun("rolling")
    assert len(added["sets"]) == len(added["evaluations"]) == len(done.sets)


def test_a_network_is_solved_anew(folder):
    _, added = rerun("network")
    assert len(added["evaluations"]) == len(added["optima"]) == 1


def test_a_rerun_keeps_the_runs_and_the_users_files_and_removes_an_old_figure(folder):
    out = folder / "results/two-problems"
    (old,) = out.glob("figures/*")
    mine = [shutil.copy(old, out / "figures" / name) for name in ("mine.svg", "error-bars.png")]
    run_ids = {each.info.run_id for each in runs(out)}
    call("sweep", "two-problems.toml", "--in-process", cwd=folder, figures=False)
    assert sorted(out.glob("figures/*")) == sorted(mine)
    assert {each.info.run_id for each in runs(out)} == run_ids


def test_a_selection_opens_whole():
    saved = (HERE / "selection.json").read_text()
    selection, hours = PeriodSelection.from_json(saved), read_table(HERE / "hours.csv")
    assert len(selection.assignment) == 40
    shares = selection.assignment.value_counts(normalize=True)[selection.labels]
    assert list(selection.probabilities) == pytest.approx(list(shares))
    days = pd.concat([hours.loc[str(day.date())] for day in selection.labels])
    assert list(selection.apply(hours)["load"]) == list(days["load"])


@pytest.mark.parametrize("kind", [Tree, Lattice])
def test_a_tree_and_a_lattice_open_whole(kind):
    name, inflows = kind.__name__.lower(), read_table(HERE / "inflows.csv")
    graph = kind.from_json((HERE / f"{name}.json").read_text())
    nodes = pd.read_csv(HERE / f"{name}-nodes.csv", parse_dates=["label"])
    pd.testing.assert_frame_equal(graph.nodes[nodes.columns], nodes, check_dtype=False)
    assert np.array_equal(graph.values[:, 0], inflows.loc[nodes["label"]])


def test_a_reduced_network_has_the_optimum_that_it_had():
    network = pytest.importorskip("pypsa").Network(HERE / "reduced.nc")
    network.optimize(extra_functionality=link_storage, include_objective_constant=False)
    assert network.objective == pytest.approx(7297507.402066665, rel=1e-7)
