import shutil

import pytest

from tests.runner.commands import SMALL, assert_same_tables, call, client, runs, stored, table


@pytest.fixture
def out(swept, tmp_path):
    """A copy of the finished folder, as if the user had moved it."""
    return shutil.copytree(swept[0], tmp_path / "out")


def test_the_same_command_computes_and_logs_nothing_new(experiment, out, swept):
    before = stored(out)
    path = experiment(SMALL.replace("[4, 8]", "[8, 4] # reordered"))
    call("sweep", path, "--out", out, figures=False)
    assert stored(out) == before
    assert table(out, "sets").equals(table(swept[0], "sets"))
    assert len(runs(out)) == 9
    assert all(each.info.artifact_uri.startswith(out.as_uri()) for each in runs(out))


def test_a_changed_grid_computes_only_what_is_new_and_shows_only_what_is_asked(experiment, out):
    text = (
        SMALL.replace("[0, 0.5]", "[0, 0.2]").replace("[4, 8]", "[4]").replace("reduction", "new")
    )
    path, before = experiment(text), stored(out)
    counts = call("sweep", path, "--out", out, "--seeds", 3, "--dry-run").stdout
    assert "Sets: 4 done, 1 to do.\nSolutions: 4 done, 6 to do.\nOptima: 1 done, 1 to do." in counts
    call("sweep", path, "--out", out, "--seeds", 3, "--in-process", figures=False)
    added = {kind: len(lines) - len(before[kind]) for kind, lines in stored(out).items()}
    assert added == {"sets": 1, "evaluations": 6, "optima": 1, "plots": 5}
    results = table(out, "results")
    assert (len(results), set(results["risk_weight"])) == (10, {0, 0.2})
    assert (len(runs(out)), len(runs(out, "tags.label = 'new'"))) == (10, 2)
    assert "Sets: 8 done, 0 to do" in call("sweep", experiment(), "--out", out, "--dry-run").stdout


def test_truncated_files_are_made_whole(experiment, out, swept):
    for file in (*out.glob("store/*.jsonl"), out / "mlflow.db", out / "results.csv"):
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 5 + 1])
    again = call("sweep", experiment(), "--out", out, "--in-process", figures=False)
    assert "damaged lines" in again.stderr
    assert_same_tables(out, swept[0])
    assert len(runs(out)) == 9
    assert len(client(out).list_artifacts(table(out, "sets")["run_id"][7])) == 2


def test_a_dry_run_gives_the_mip_time_and_writes_nothing(experiment, tmp_path):
    flags = "--methods", "moment-mip", "--time-limit", 90, "--out", tmp_path / "out", "--dry-run"
    assert "MIP time: up to 180 s" in call("sweep", experiment(), *flags).stdout
    assert not (tmp_path / "out").exists()
