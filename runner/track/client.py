"""Bring runs in MLflow up to date. MLflow itself says which exist, so none is ever made twice."""

import sqlite3
import tempfile
import time
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag

_KEY, _CONTENT = "scenario_select.key", "scenario_select.content"
_METRICS_AT_ONCE = 800  # a server takes 1,000 entries in all
_LONGEST_TEXT = 5000


class RunLog:
    """One experiment's runs. After any error, make a new one: a call may have half succeeded."""

    def __init__(
        self, uri: str, experiment: str, artifacts: Path | None, database: Path | None
    ) -> None:
        if database:
            prepare_database(database)
        self._client = MlflowClient(uri)
        self.experiment_id = self._experiment(experiment, artifacts, database)
        self._known: dict[str, tuple[str, str | None]] = {}
        """By key: a run's id, and the hash of its content."""
        token = None
        while True:
            page = self._client.search_runs([self.experiment_id], page_token=token)
            for run in page:
                if _KEY in run.data.tags:
                    self._known[run.data.tags[_KEY]] = run.info.run_id, run.data.tags.get(_CONTENT)
            if not (token := page.token):
                break

    def write(self, run: dict[str, Any]) -> str:
        """Log a `Run` message unless MLflow has it already, and give the run's id."""
        run_id, content = self._known.get(run["key"], (None, None))
        logged = {}
        if run_id and content != run["content"]:
            logged = self._client.get_run(run_id).data.params
        if run_id is None:
            created = self._client.create_run(self.experiment_id, tags={_KEY: run["key"]})
            run_id = created.info.run_id
        if content != run["content"]:
            if run["key"] == "summary":  # later runs push it down the list
                link = f"[Summary run](#/experiments/{self.experiment_id}/runs/{run_id})"
                self._client.set_experiment_tag(self.experiment_id, "mlflow.note.content", link)
            self._fill(run_id, run, logged)
        self._known[run["key"]] = run_id, run["content"]
        return run_id

    def _experiment(self, name: str, artifacts: Path | None, database: Path | None) -> str:
        location = artifacts.as_uri() if artifacts else None
        found = self._client.get_experiment_by_name(name)
        if database:  # a folder has one experiment, whatever its experiment file is called today
            ours = self._client.search_experiments(filter_string=f"tags.`{_KEY}` = 'sweep'")
            found = next(iter(ours), None)
            if found and location and found.artifact_location != location:
                move_artifacts(database, found.artifact_location, location)
        if found:
            return found.experiment_id
        # This kind opens the UI on the table of runs.
        tags = {"mlflow.experimentKind": "custom_model_development", _KEY: "sweep"}
        return self._client.create_experiment(name, location, tags)

    def _fill(self, run_id: str, run: dict[str, Any], logged: Collection[str]) -> None:
        """Write a run's content, but not the `logged` parameters, which MLflow never changes.

        The content's hash comes last, so that an interrupted run is filled again.
        """
        if run["artifacts"]:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in run["artifacts"].items():
                    Path(folder, name).parent.mkdir(exist_ok=True)
                    Path(folder, name).write_bytes(content)
                self._client.log_artifacts(run_id, folder)
        now = round(time.time() * 1000)
        metrics = [Metric(name, value, now, 0) for name, value in run["metrics"].items()]
        while len(metrics) > _METRICS_AT_ONCE:
            self._client.log_batch(run_id, metrics[:_METRICS_AT_ONCE])
            del metrics[:_METRICS_AT_ONCE]
        self._client.set_terminated(run_id, "FAILED" if run["failed"] else "FINISHED")
        params = [
            Param(name, value[:_LONGEST_TEXT])
            for name, value in run["params"].items()
            if name not in logged
        ]
        texts = run["tags"] | {"mlflow.runName": run["name"][:250], _CONTENT: run["content"]}
        tags = [RunTag(name, text[:_LONGEST_TEXT]) for name, text in texts.items()]
        self._client.log_batch(run_id, metrics, params, tags)


def prepare_database(database: Path) -> None:
    """Make sure that a sound database is there. A damaged one is set aside, to be rebuilt."""
    if database.exists() and not _sound(database):
        database.replace(database.with_suffix(".damaged.db"))
    if not database.exists():
        # MLflow builds its tables in many steps, and cannot go on from half of them.
        draft = database.with_name(f".{database.name}.part")
        for name in (draft, database):
            for suffix in ("", "-journal", "-wal", "-shm"):
                Path(f"{name}{suffix}").unlink(missing_ok=True)
        MlflowClient(f"sqlite:///{draft}").search_experiments(max_results=1)
        draft.replace(database)


def move_artifacts(database: Path, old: str, new: str) -> None:
    """Point the runs at their folder's new place. MLflow has no call for that."""
    with closing(sqlite3.connect(database)) as connection, connection:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE substr({column}, 1, length(:old)) = :old",
                {"old": old, "new": new},
            )


def _sound(database: Path) -> bool:
    try:
        with closing(sqlite3.connect(database)) as connection:
            (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
            return tables > 0 and connection.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except sqlite3.OperationalError:  # locked, or the disk is full: no sign of damage
        raise
    except sqlite3.DatabaseError:
        return False
