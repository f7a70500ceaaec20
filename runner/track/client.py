"""Bring runs in MLflow up to date. MLflow itself says which exist, so none is ever made twice."""

import json
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, Metric, Param, Run, RunTag
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from runner.track.database import connect
from runner.track.destination import Destination, Owner, local_path
from runner.track.experiments import KEY, open_experiment
from runner.track.inserts import Entry, adding

_CONTENT, _REPLACED, _OUTDATED = "scenario_select.content", "scenario_select.replaced", "outdated"
_PASSING_TAGS = "version.", "infinite", _OUTDATED
"""How the tags begin that a run may lose. Any others that it no longer has are the user's."""
_PASSING_FILES = "scenarios.csv", "plot.png", "figures/"
_METRICS_AT_ONCE = 800  # a server takes 1,000 entries in all
_LONGEST_TEXT = 5000
_LONGEST_NAME, _LONGEST_DIGEST = 500, 32
_SOURCE = {"mlflow.source.name": "scenario-select", "mlflow.source.type": "LOCAL"}
"""MLflow's own choice would be the path of the script."""


@dataclass(slots=True)
class _Logged:
    """What is kept in memory of a run that MLflow has."""

    id: str
    files: Path | None
    """The folder of its artifacts, if that is on this machine."""
    content: str | None = None
    is_set: bool = False
    outdated: bool = False


class RunLog:
    """One experiment's runs. After any error, make a new one: a call may have half succeeded."""

    def __init__(self, destination: Destination, owner: Owner | None = None) -> None:
        self._destination, self._client = destination, connect(destination)
        self.experiment_id = open_experiment(self._client, destination, owner)
        self._known: dict[str, _Logged] = {}
        surplus = []
        for run in self._active_runs():
            tags = run.data.tags
            if KEY in tags and (_REPLACED in tags or tags[KEY] in self._known):
                surplus.append(run.info.run_id)  # restoring an experiment brings these back
            elif KEY in tags:
                self._known[tags[KEY]] = self._remember(run)
        for run_id in surplus:
            self._client.delete_run(run_id)

    def write(self, run: dict[str, Any]) -> str:
        """Log a `Run` message unless MLflow has it already, and give the run's id.

        A run is changed in place where MLflow allows that. It cannot forget a metric or a data set,
        so a run that has one too many is deleted, and a new one takes its place.
        """
        known = self._known.get(run["key"])
        if known and known.content == run["content"] and _has_files(known, run["artifacts"]):
            if known.outdated:
                self._client.delete_tag(known.id, _OUTDATED)
        elif not known and (inserted := self._insert(run)):
            known = self._known[run["key"]] = inserted
        else:
            logged = self._cleared(known.id, run) if known else self._create(run, {})
            known = self._known[run["key"]] = self._remember(logged)
            self._fill(logged, run)
        known.content, known.is_set = run["content"], run["tags"].get("kind") == "set"
        known.outdated = False
        if run["current"] is not None:
            self._mark_outdated(set(run["current"]))
        return known.id

    def _active_runs(self) -> Iterator[Run]:
        token, oldest_first = None, ["attributes.start_time ASC"]
        while True:
            page = self._client.search_runs(
                [self.experiment_id], order_by=oldest_first, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _remember(self, run: Run) -> _Logged:
        tags, is_set = run.data.tags, run.data.tags.get("kind") == "set"
        files = self._destination.artifacts and local_path(run.info.artifact_uri)
        return _Logged(run.info.run_id, files, tags.get(_CONTENT), is_set, _OUTDATED in tags)

    def _insert(self, run: dict[str, Any]) -> _Logged | None:
        """Write a set's new run in one step, if the store allows that."""
        database = self._destination.database
        if not database or run["tags"].get("kind") != "set":
            return None
        start = _start(run)
        entry = Entry(
            status=_status(run),
            start=start,
            end=_end(run, start),
            metrics=run["metrics"],
            params=_cut(run["params"]),
            tags=_tags(run) | {KEY: run["key"]},
            datasets=_names(_inputs(run)),
        )
        with adding(database, self.experiment_id, entry) as added:
            if added:
                _write_files(added[1], run["artifacts"])
        return added and _Logged(*added)

    def _create(self, run: dict[str, Any], tags: dict[str, str]) -> Run:
        return self._client.create_run(self.experiment_id, _start(run), tags | {KEY: run["key"]})

    def _cleared(self, run_id: str, run: dict[str, Any]) -> Run:
        """Give the logged run without what `run` no longer has, or else a new one in its place."""
        logged = self._client.get_run(run_id)
        # Should the change be cut short, the run must not pass for its earlier self.
        self._client.set_tag(run_id, _CONTENT, "", synchronous=True)
        tags = logged.data.tags
        stale = {name for name in tags.keys() - run["tags"] if name.startswith(_PASSING_TAGS)}
        fits = logged.data.metrics.keys() <= run["metrics"].keys()
        fits = fits and _logged_names(logged) <= _names(_inputs(run))
        if fits and self._drop_files(logged, run):
            for name in stale:
                self._client.delete_tag(run_id, name)
            return logged
        self._client.set_tag(run_id, _REPLACED, "true", synchronous=True)
        self._client.delete_run(run_id)
        return self._create(run, {name: tags[name] for name in tags.keys() - stale - {_CONTENT}})

    def _drop_files(self, logged: Run, run: dict[str, Any]) -> bool:
        """Delete the artifacts that `run` no longer has, and say whether they are gone."""
        store = get_artifact_repository(logged.info.artifact_uri, self._destination.uri)

        def stale() -> list[str]:
            files = store.list_artifacts()
            if any(each.path == "figures" for each in files):
                files = [*files, *store.list_artifacts("figures")]
            ours = (each.path for each in files if each.path.startswith(_PASSING_FILES))
            return [name for name in ours if name not in run["artifacts"]]

        names, folder = stale(), self._remember(logged).files
        with suppress(Exception):  # not every store can delete, and each refuses in its own way
            for name in names:
                if folder:  # MLflow would unescape the path twice
                    (folder / name).unlink()
                else:
                    store.delete_artifacts(name)
        return not (names and stale())

    def _fill(self, logged: Run, run: dict[str, Any]) -> None:
        """Write a run's content, but no parameter that it has, since MLflow never changes one.

        The content's hash comes last, so that an interrupted run is filled again.
        """
        run_id = logged.info.run_id
        if run["key"] == "summary":  # later runs push it down the list
            link = f"[Summary run](#/experiments/{self.experiment_id}/runs/{run_id})"
            self._client.set_experiment_tag(self.experiment_id, "mlflow.note.content", link)
        if run["artifacts"]:
            with tempfile.TemporaryDirectory() as folder:
                _write_files(Path(folder), run["artifacts"])
                self._client.log_artifacts(run_id, folder)
        # MLflow shows the latest value, and another machine's clock may have been ahead.
        earlier = [each.timestamp + 1 for each in logged.data.to_proto().metrics]
        now = max([_now(), *earlier])
        metrics = [
            Metric(name, value, now, 0)
            for name, value in run["metrics"].items()
            if logged.data.metrics.get(name) != value
        ]
        while len(metrics) > _METRICS_AT_ONCE:
            self._client.log_batch(run_id, metrics[:_METRICS_AT_ONCE], synchronous=True)
            del metrics[:_METRICS_AT_ONCE]
        if _names(inputs := _inputs(run)) - _logged_names(logged):
            self._client.log_inputs(run_id, inputs)
        # A start cannot be changed, so the end is counted from the one that the run has.
        self._client.set_terminated(run_id, _status(run), _end(run, logged.info.start_time))
        texts = _cut(run["params"]).items()
        params = [Param(name, text) for name, text in texts if name not in logged.data.params]
        tags = [RunTag(name, text) for name, text in _tags(run).items()]
        self._client.log_batch(run_id, metrics, params, tags, synchronous=True)

    def _mark_outdated(self, current: Collection[str]) -> None:
        """Tag the runs of sets that the latest sweep did not log. The store keeps those too."""
        for key, known in self._known.items():
            if known.is_set and not known.outdated and key not in current:
                self._client.set_tag(known.id, _OUTDATED, "true", synchronous=True)
                known.outdated = True


def _now() -> int:
    """Give the time as MLflow counts it, in milliseconds since 1970."""
    return round(1000 * time.time())


def _start(run: dict[str, Any]) -> int:
    return round(1000 * run["started"]) if run["started"] else _now()


def _end(run: dict[str, Any], start: int) -> int:
    return _now() if run["seconds"] is None else start + round(1000 * run["seconds"])


def _status(run: dict[str, Any]) -> str:
    return "FAILED" if run["failed"] else "FINISHED"


def _tags(run: dict[str, Any]) -> dict[str, str]:
    own = {"mlflow.runName": run["name"][:250], _CONTENT: run["content"]}
    return _cut(_SOURCE | run["tags"] | own)


def _cut(texts: dict[str, str]) -> dict[str, str]:
    return {name: text[:_LONGEST_TEXT] for name, text in texts.items()}


def _write_files(folder: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _inputs(run: dict[str, Any]) -> list[DatasetInput]:
    """Give a run's data sets. A source of the type "code" holds free text, and needs no path."""
    inputs = []
    for name, checksum, description in run["datasets"]:
        source = json.dumps({"tags": {"data": description[:_LONGEST_TEXT]}})
        dataset = Dataset(name[:_LONGEST_NAME], checksum[:_LONGEST_DIGEST], "code", source)
        inputs.append(DatasetInput(dataset))
    return inputs


def _names(inputs: list[DatasetInput]) -> set[tuple[str, str]]:
    return {(each.dataset.name, each.dataset.digest) for each in inputs}


def _logged_names(logged: Run) -> set[tuple[str, str]]:
    return _names(logged.inputs.dataset_inputs) if logged.inputs else set()


def _has_files(known: _Logged, names: Collection[str]) -> bool:
    return known.files is None or all((known.files / name).exists() for name in names)
