import json
from dataclasses import replace

import pytest

from methods import InputError, SelectionWarning
from methods.registry import METHODS
from runner.plan.plan import make_plan
from runner.regression import (
    Baseline,
    SetFacts,
    baseline_of,
    compare,
    protect_inputs,
    read_baseline,
    write_baseline,
)
from tests.runner.capacity import solved
from tests.runner.commands import SMALL, call, client, runs


def test_a_worsened_method_is_caught_and_the_others_pass(tmp_path, monkeypatch):
    method = METHODS["backward-reduction"]

    def by_one_column(request, options):
        return method.choose(replace(request, points=request.points[:, :1].copy()), options)

    monkeypatch.setitem(METHODS, method.name, replace(method, choose=by_one_column))
    flags = "--tolerance", 3, "--in-process"
    printed = call("regress", *flags, cwd=tmp_path, status=1).stdout
    regressions = [line for line in printed.splitlines() if line.startswith("REGRESSION")]
    assert any("wasserstein" in line for line in regressions)
    assert all("backward-reduction" in line for line in regressions)
    (verdict,) = runs(tmp_path / "results" / "regression-history")
    assert verdict.data.tags["verdict"] == "regression"
    assert verdict.data.metrics["regressions"] == len(regressions)
    assert {"version.ray", "version.numpy"} <= set(verdict.data.params)


def test_a_user_makes_a_baseline_of_their_own(experiment, tmp_path):
    path = experiment()
    assert "--update" in call("regress", path, cwd=tmp_path, status=2).stderr
    flags = "--in-process", "--mlflow-experiment", "nightly"
    call("regress", path, "--update", *flags, cwd=tmp_path, figures=False)
    printed = call("regress", path, *flags, cwd=tmp_path, figures=False).stdout
    assert "Verdict: pass (8 sets" in printed
    history = runs(tmp_path / "results" / "small-history")
    assert client(tmp_path / "results" / "small-history").get_experiment_by_name("nightly")
    assert [each.data.tags["verdict"] for each in history] == ["pass", "updated"]


@pytest.mark.parametrize(
    ("status", "distance", "regression"),
    [
        ("time_limit", 12, False),
        ("time_limit", 13, True),
        ("time_limit", 1, False),
        ("ok", 9.9, True),
    ],
)
def test_only_time_limited_sets_have_a_tolerance(experiment, status, distance, regression):
    plan = make_plan(experiment(), methods=["moment-mip"])

    def baseline(value):
        facts = SetFacts(status=status, rows="same", figures={"moment_distance": value}, values={})
        return Baseline(data_sha256="", sets={plan.sets[0].name: facts})

    (change,) = compare(plan, baseline(10), baseline(distance), tolerance=0.25)
    assert change.regression == regression


@pytest.fixture
def moved(tmp_path):
    """Gives what moved between two runs of the capacity problem, through a baseline's file."""

    def between(before, now, edit=lambda facts: None, **settings):
        path = tmp_path / "baseline.json"
        with solved(tmp_path / "before", before, **settings) as results:
            write_baseline(path, baseline_of(results))
        saved = json.loads(path.read_text())
        for facts in saved["sets"].values():
            edit(facts)
        path.write_text(json.dumps(saved))
        with solved(tmp_path / "now", now, **settings) as results:
            changes = compare(results.plan, read_baseline(path), baseline_of(results), 0.25)
            return [f"{each.where}: {each.what}" for each in changes if each.regression]

    return between


def as_released(facts):
    del facts["values"], facts["probabilities"]
    facts["figures"] = {k: None if v == "Infinity" else v for k, v in facts["figures"].items()}


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize("status", ["ok", "time_limit"])
def test_a_dearer_decision_is_caught_without_an_optimum(moved, unit, status):
    costs = {"cost": 3 * unit}, {"cost": 300 * unit}
    changes = moved(*costs, lambda facts: facts.update(status=status), optimum=False)
    assert any(f"out_of_sample {6 * unit:g} → {600 * unit:g}" in each for each in changes)


@pytest.mark.parametrize(("cost", "regression"), [(3.5, False), (300, True)])
def test_another_time_limited_set_is_judged_by_its_decision(moved, cost, regression):
    def other(facts):
        facts.update(status="time_limit", rows="other")

    assert bool(moved({"cost": 3}, {"cost": cost}, other, optimum=False)) == regression


def test_other_probabilities_are_a_regression(moved):
    (change,) = moved({}, {}, lambda facts: facts.update(probabilities=[0.4, 0.6]))
    assert "other probabilities" in change


@pytest.mark.parametrize("edit", [lambda facts: None, as_released])
def test_a_baseline_with_an_infeasible_decision_passes(moved, edit):
    assert moved({"slack": 0}, {"slack": 0}, edit) == []


def test_a_decision_that_is_infeasible_on_more_rows_is_a_regression(moved):
    (change,) = moved({"slack": 1}, {"slack": 0}, optimum=False)
    assert "infeasible_share 0.25 → 0.5" in change


@pytest.mark.parametrize(("part", "name"), [("optimum", "the optimum"), ("set", "first_rows")])
def test_a_failed_optimum_or_evaluation_is_a_regression(moved, part, name):
    changes = moved({}, {"broken": part})
    assert any(each.startswith(name) and ": failed" in each for each in changes)


def test_a_baseline_without_errors_or_values_says_what_it_cannot_compare(moved):
    with pytest.warns(SelectionWarning, match="were not compared.*`update=True`"):
        assert moved({}, {}, as_released, optimum=False) == []


GIVEN = '[methods.today]\nmethod = "given"\nfile = ["today.csv", "scenarios.csv"]\n'


@pytest.mark.parametrize(
    ("out", "baseline", "update"),
    [
        (".", "small.baseline.json", False),
        ("out", "out/sets.csv", False),
        *(("out", name, True) for name in ("returns.csv", "small.toml", "today.csv", "costs.json")),
    ],
)
def test_no_input_is_overwritten(experiment, tmp_path, out, baseline, update):
    path = experiment(SMALL + GIVEN)
    days = [line.split(",")[0] for line in (tmp_path / "returns.csv").read_text().splitlines()]
    for name, day in zip(("today.csv", "scenarios.csv"), days[1:], strict=False):
        (tmp_path / name).write_text(f"scenario\n{day}\n")
    (tmp_path / "costs.json").write_text('{"cost": 3}')
    with pytest.raises(InputError, match="overwrite"):
        protect_inputs(make_plan(path), path, tmp_path / baseline, tmp_path / out, update)
