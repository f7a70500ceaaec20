import shutil

import pytest

from runner.plan.plan import make_plan
from runner.regression import Baseline, SetFacts, compare
from tests.runner.commands import ROOT, run, runs


def test_a_worsened_method_is_caught_and_the_others_pass(tmp_path):
    for package in ("methods", "evaluation", "experiments", "runner"):
        shutil.copytree(ROOT / package, tmp_path / package)
    method = tmp_path / "methods" / "selectors" / "reduction.py"
    method.write_text(
        method.read_text().replace(
            "Costs(request.points, options.order)", "Costs(request.points[:, :1], options.order)"
        )
    )
    variables = {"PYTHONPATH": str(tmp_path)}
    printed = run("regress", "--tolerance", 3, cwd=tmp_path, variables=variables, status=1).stdout
    regressions = [line for line in printed.splitlines() if line.startswith("REGRESSION")]
    assert any("wasserstein" in line for line in regressions)
    assert all("backward-reduction" in line for line in regressions)
    (verdict,) = runs(tmp_path / "results" / "regression-history")
    assert verdict.data.tags["verdict"] == "regression"
    assert verdict.data.metrics["regressions"] == len(regressions)
    assert {"version.ray", "version.numpy"} <= set(verdict.data.params)


def test_a_user_makes_a_baseline_of_their_own(experiment, tmp_path):
    path = experiment()
    assert "--update" in run("regress", path, cwd=tmp_path, status=2).stderr
    run("regress", path, "--update", cwd=tmp_path)
    assert "Verdict: pass (8 sets" in run("regress", path, cwd=tmp_path).stdout
    history = runs(tmp_path / "results" / "small-history")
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
        facts = SetFacts(status=status, rows="same", figures={"moment_distance": value})
        return Baseline(data_sha256="", sets={plan.sets[0].name: facts})

    (change,) = compare(plan, baseline(10), baseline(distance), tolerance=0.25)
    assert change.regression == regression
