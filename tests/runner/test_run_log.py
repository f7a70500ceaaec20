"""MLflow agrees with the store, whatever happened to either in between."""

import os
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
from mlflow.exceptions import MlflowException

from methods import InputError, SelectionWarning
from runner.track import tracker
from runner.track.client import RunLog
from runner.track.destination import Destination, local_path, sqlite_uri
from runner.track.experiments import _claim
from runner.track.inserts import SCHEMAS
from runner.track.runs import Run, set_run
from runner.track.writer import explain, set_variables
from tests.runner.capacity import solved
from tests.runner.commands import ROOT, client, runs

SET = Run("key", "a set", tags={"kind": "set"}, metrics={"error": 1}, artifacts={"plot.png": b"1"})
SUMMARY = Run("summary", "summary", artifacts={"sets.csv": b"first"})


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(ROOT / "tests/released/rows/out.tar.xz", folder)
    return folder / "out"


@pytest.fixture(scope="module")
def empty(tmp_path_factory, released):
    """A database without runs. Emptying one is much quicker than making one."""
    database = shutil.copy(released / "mlflow.db", tmp_path_factory.mktemp("empty"))
    tables = "tags", "params", "metrics", "latest_metrics", "runs", "experiment_tags"
    execute(database, *(f"DELETE FROM {name}" for name in tables))
    execute(database, "DELETE FROM experiments WHERE experiment_id > 0")
    return database


@pytest.fixture
def out(tmp_path, empty):
    (tmp_path / "out").mkdir()
    shutil.copy(empty, tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def uri(tmp_path, empty):
    return sqlite_uri(shutil.copy(empty, tmp_path / "shared.db"))


def execute(database, *statements):
    with closing(sqlite3.connect(database)) as connection, connection:
        for statement in statements:
            connection.execute(statement)


def log(out, *logged, uri=None, name="experiment", **more):
    """Log as one sweep does, and give the runs' ids."""
    destination = Destination.of(uri, out, name, **more)
    writer = RunLog(destination, destination.owner())
    return [writer.write(each.as_message()) for each in logged]


def files(run):
    folder = local_path(run.info.artifact_uri)
    found = (each for each in folder.rglob("*") if each.is_file())
    return {str(each.relative_to(folder)): each.read_bytes() for each in found}


def rerun(out, **parameters):
    with solved(out, parameters) as results:
        log(out, *(set_run(results, each) for each in results.each()))
    (run,) = runs(out)
    return run


def test_a_run_lasts_as_long_as_its_jobs_and_names_only_its_present_data(out):
    timed = replace(SET, started=1e9, seconds=2.5, datasets=[("oslo", "ab" * 32, "oslo.csv")])
    first, again = log(out, timed, replace(timed, started=2e9, seconds=4))
    (run,) = runs(out)
    assert (first, run.info.start_time, run.info.end_time) == (again, 10**12, 10**12 + 4000)
    assert run.data.tags["mlflow.source.name"] == "scenario-select"

    log(out, replace(timed, datasets=[("bergen", "cd" * 32, "bergen.csv")]))
    (run,) = runs(out)
    assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["bergen"]


def test_a_sets_run_has_the_times_of_its_records(out):
    with solved(out, {"cost": 3}) as results:
        (result,) = results.each()
        ((_, evaluation),) = result.evaluations
        result.record["job_seconds"] = 2
        evaluation.update(job_seconds=5, solve_seconds=3, evaluate_seconds=1)
        run = set_run(results, result)
    assert (run.seconds, run.metrics["solve_seconds"], run.metrics["evaluate_seconds"]) == (7, 3, 1)


def test_an_infeasible_or_failed_rerun_leaves_no_old_figure(out):
    first, dearer = rerun(out, cost=3), rerun(out, cost=5)
    assert (dearer.info.run_id, dearer.data.metrics["out_of_sample"]) == (first.info.run_id, 10)

    infeasible = rerun(out, slack=0).data
    assert infeasible.metrics["discretization_error"] == sys.float_info.max
    assert infeasible.tags["infinite"] == "discretization_error, mean_discretization_error"
    assert "out_of_sample" not in infeasible.metrics
    assert "infinite" not in rerun(out, cost=3).data.tags

    failed = rerun(out, broken="set")
    assert (failed.info.status, failed.data.tags["status"]) == ("FAILED", "failed")
    assert not [name for name in failed.data.metrics if "error" in name or "sample" in name]


def test_a_run_is_tagged_with_the_versions_that_made_it(out):
    with solved(out, {}) as results:
        (result,) = results.each()
        result.record["versions"] = {"numpy": "2.0", "highspy": "1.15"}
        result.evaluations[0][1]["versions"] = {"numpy": "2.0", "highspy": "1.16"}
        log(out, set_run(results, result))
    tags = runs(out)[0].data.tags
    assert (tags["version.numpy"], tags["version.highspy"]) == ("2.0", "1.15, 1.16")


def test_old_files_and_tags_go_and_the_users_stay(out):
    old = replace(SET, tags={"version.a": "1"}, artifacts={"plot.png": b"", "figures/a.png": b""})
    (run_id,) = log(out, old)
    client(out).set_tag(run_id, "mine", "kept")
    client(out).log_text(run_id, "kept", "mine.txt")
    assert log(out, replace(SET, artifacts={"figures/b.png": b"b"})) == [run_id]
    (run,) = runs(out)
    assert files(run) == {"figures/b.png": b"b", "mine.txt": b"kept"}
    assert {"mine", "version.a"} & set(run.data.tags) == {"mine"}


def test_a_parameter_in_other_words_changes_nothing(out):
    ids = log(out, replace(SET, params={"include": "max:load"}))
    assert log(out, replace(SET, name="new", params={"include": "2020-01-01"})) == ids


def test_a_set_that_left_the_grid_is_outdated_until_it_returns(out):
    ids = log(out, SET, replace(SUMMARY, current=[]))
    assert [each.info.run_id for each in runs(out, "tags.outdated = 'true'")] == ids[:1]
    assert log(out, SET, replace(SUMMARY, current=["key"])) == ids
    assert not runs(out, "tags.outdated = 'true'")


def test_what_was_deleted_comes_back_once(out):
    log(out, SET)
    (run_id,) = log(out, bare := replace(SET, metrics={}))
    client(out).delete_experiment(runs(out)[0].info.experiment_id)
    shutil.rmtree(out / "mlartifacts")
    assert log(out, bare) == [run_id] == [each.info.run_id for each in runs(out)]
    assert files(runs(out)[0]) == SET.artifacts
    client(out).delete_run(run_id)
    assert log(out, bare) == [each.info.run_id for each in runs(out)] != [run_id]


def test_folders_of_one_name_keep_their_own_runs_when_moved_or_copied(tmp_path, uri):
    a, b, moved, copy = (tmp_path / name for name in ("a", "b", "moved", "copy"))
    other = replace(SUMMARY, artifacts={"sets.csv": b"second"})
    first, second = log(a, SET, SUMMARY, uri=uri), log(b, SET, other, uri=uri)
    assert log(b, SET, other, uri=uri) == second
    shutil.copytree(b, copy)
    a.rename(moved)
    third, fourth = log(a, SET, other, uri=uri), log(copy, SET, SUMMARY, uri=uri)
    assert log(moved, SET, SUMMARY, uri=uri) == first
    assert len(runs(uri)) == 8
    for ids, folder, summary in zip(
        (first, second, third, fourth),
        (moved, b, a, copy),
        (SUMMARY, other, other, SUMMARY),
        strict=True,
    ):
        run = client(uri).get_run(ids[1])
        assert run.info.artifact_uri.startswith(folder.as_uri())
        assert files(run) == summary.artifacts


def test_only_one_of_two_claims_on_an_experiment_succeeds(tmp_path, uri):
    made = client(uri).get_experiment(client(uri).create_experiment("theirs", str(tmp_path)))
    owners = [Destination.of(uri, tmp_path / name, "theirs").owner() for name in "ab"]
    assert [_claim(client(uri), made, "theirs", owner) for owner in owners] == [True, False]


@pytest.mark.parametrize("deleted", [False, True])
def test_runs_of_the_release_in_a_shared_store_stay_with_their_folder(tmp_path, released, deleted):
    old = shutil.copytree(released, tmp_path / "old")
    uri = sqlite_uri((old / "mlflow.db").rename(tmp_path / "shared.db"))
    if deleted:
        client(uri).delete_experiment("1")
    key, run_id = pd.read_csv(old / "sets.csv").loc[0, ["set_id", "run_id"]]
    same = replace(SET, key=key, metrics=client(uri).get_run(run_id).data.metrics)
    assert log(tmp_path / "new", same, uri=uri) != [run_id]
    assert log(old, same, uri=uri) == log(old, same, uri=uri) == [run_id]


def test_a_history_goes_on_in_a_new_checkout(tmp_path, uri):
    for key in "ab":
        log(tmp_path / "history", replace(SET, key=key), uri=uri, history=True)
        shutil.rmtree(tmp_path / "history")
    assert len({each.info.experiment_id for each in runs(uri)}) == 1


def test_any_sign_may_stand_in_the_folders_name(tmp_path, out):
    odd = out.rename(tmp_path / "a%20b?c#d é 风")
    ids = log(odd, SET)
    assert log(odd, replace(SET, artifacts={"scenarios.csv": b""})) == ids
    assert list(tmp_path.iterdir()) == [odd]
    assert (odd / "mlartifacts" / ids[0] / "artifacts" / "scenarios.csv").exists()


def test_an_older_schema_is_upgraded_in_the_folder_and_explained_elsewhere(tmp_path, released):
    from alembic.command import downgrade
    from mlflow.store.db.utils import _get_alembic_config

    out = shutil.copytree(released, tmp_path / "out")
    downgrade(_get_alembic_config(sqlite_uri(out / "mlflow.db")), "-1")
    uri = sqlite_uri(shutil.copy(out / "mlflow.db", tmp_path / "shared.db"))
    log(out, SET)
    assert len(runs(out)) == len(runs(released)) + 1
    with pytest.raises(MlflowException) as refusal:
        log(out, SET, uri=uri)
    remedy = explain(refusal.value, Destination.of(uri, out, "name"))["remedy"]
    assert f"mlflow db upgrade {uri}" in remedy


def test_an_unknown_schema_is_left_alone_and_explained(out):
    execute(out / "mlflow.db", "UPDATE alembic_version SET version_num = 'future'")
    with pytest.raises(MlflowException) as refusal:
        log(out, SET)
    remedy = explain(refusal.value, Destination.of(None, out, "name"))["remedy"]
    assert f"move {out / 'mlflow.db'} away" in remedy


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (MlflowException("Max retries exceeded with http://me:secret@host"), "answers"),
        (MlflowException("failed with error code 401 != 200"), "credentials"),
        (ModuleNotFoundError("no module", name="psycopg2"), "psycopg2"),
        (PermissionError(13, "Permission denied"), "can be written"),
        (MlflowException("something else"), "`tracking_uri`"),
    ],
)
def test_the_remedy_fits_the_cause(tmp_path, error, remedy):
    answer = explain(error, Destination.of("http://me:secret@host", tmp_path, "name"))
    assert remedy in answer["remedy"]
    assert "secret" not in str(answer)


def test_mlflows_variables_do_not_bend_the_logging(out, monkeypatch):
    destination = Destination.of(None, out, "name")
    bent = {"MLFLOW_ENABLE_ASYNC_LOGGING": "true", "MLFLOW_ENABLE_WORKSPACES": "true"}
    monkeypatch.setattr(os, "environ", dict(os.environ) | bent)
    set_variables(destination)
    assert not [name for name in bent if os.environ.get(name) == "true"]
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == "true"


def test_a_tracking_uri_in_the_environment_is_not_ignored_in_silence(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///other.db")
    with pytest.warns(SelectionWarning, match="MLFLOW_TRACKING_URI.*`tracking_uri`"):
        Destination.of(None, tmp_path, "name")


@pytest.mark.parametrize("uri", ["databricks", "databricks://profile"])
def test_databricks_needs_an_absolute_name(uri):
    assert Destination.of(uri, Path(), "/Shared/name").experiment == "/Shared/name"
    with pytest.raises(InputError, match="`mlflow_experiment="):
        Destination.of(uri, Path(), "name")


def test_a_run_that_cannot_be_put_together_is_named_and_the_rest_are_whole(out, monkeypatch):
    calls = count()
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    monkeypatch.setattr(tracker, "set_run", lambda *both: 1 / next(calls) and set_run(*both))
    with (
        solved(out, {}, sizes=[2, 3]) as results,
        closing(tracker.SweepLog(results, Destination.of(None, out, "name"))) as sweep,
    ):
        sweep.wait(lambda: None)
        with pytest.warns(SelectionWarning, match="1 runs .*ZeroDivisionError"):
            assert sweep.add_summary(pd.DataFrame(), out, ["sets.csv"])
    assert len(runs(out)) == 2
    assert runs(out, "tags.kind = 'set'")[0].data.metrics["out_of_sample"] == 9


def test_an_inserted_run_has_the_rows_and_files_that_the_client_writes(out, monkeypatch):
    run = replace(
        SET,
        params={"size": "10", "long": "ø" * 7000},
        metrics={"error": 0.1, "count": 3, "worst": float("inf"), "best": -float("inf")},
        datasets=[("it's data", "f" * 64, "generated")],
        failed=True,
        started=1e9,
        seconds=2.5,
    )
    made, create = [], RunLog._create
    monkeypatch.setattr(RunLog, "_create", lambda *given: made.append(1) or create(*given))
    ids = log(out, run, replace(run, key="other"))  # the client logs a data set's first run
    with closing(sqlite3.connect(out / "mlflow.db")) as connection:
        (schema,) = connection.execute("SELECT * FROM alembic_version").fetchone()
        lines = list(connection.iterdump())
    assert len(made) == (1 if schema in SCHEMAS else 2)
    varying = r"\b[0-9a-f]{32}\b|\b(?!10000)\d{13}\b|'key'|'other'"  # ids, the clock and the key
    first, second = (sorted(re.sub(varying, "", x) for x in lines if each in x) for each in ids)
    assert first == second
    found = [client(out).get_run(each) for each in ids]
    assert [files(each) for each in found] == [{"plot.png": b"1"}] * 2


def test_a_run_whose_files_cannot_be_written_is_not_inserted(out):
    (out / "mlartifacts").write_text("in the way")
    with pytest.raises(OSError, match="mlartifacts"):
        log(out, SET)
    (out / "mlartifacts").unlink()
    (run_id,) = log(out, SET)
    with closing(sqlite3.connect(out / "mlflow.db")) as connection:
        assert connection.execute("SELECT run_uuid FROM runs").fetchall() == [(run_id,)]
