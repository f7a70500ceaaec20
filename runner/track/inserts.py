"""Add a whole run to the folder's own database in one transaction.

MLflow's client takes a dozen transactions for a run, and more time than the set's own jobs. It is
still used for whatever is unusual, as for a schema that this module has not been tested with.
"""

import sqlite3
import sys
import time
import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from runner.track.destination import local_path

SCHEMAS = ("f4a9b2c7d1e6",)
"""The revisions of MLflow's schema for which a test found the same rows as the client writes."""

_LARGEST = sys.float_info.max  # stands for infinity
_LOCK_SECONDS = 20


@dataclass(frozen=True)
class Entry:
    """A run that has ended. Times are in milliseconds, and no metric is NaN."""

    status: str
    start: int
    end: int
    metrics: Mapping[str, float]
    params: Mapping[str, str]
    tags: Mapping[str, str]
    datasets: Collection[tuple[str, str]]
    """The name and digest of each."""


@contextmanager
def adding(database: Path, experiment_id: str, run: Entry) -> Iterator[tuple[str, Path] | None]:
    """Give the new run's id and the folder for its artifacts, or None if the client must do it.

    The run exists only once the block has ended without an error.
    """
    experiment = int(experiment_id)
    with closing(sqlite3.connect(database, _LOCK_SECONDS)) as db, db:
        db.execute("BEGIN IMMEDIATE")
        schema = _find(db, "version_num", "alembic_version")
        place = _find(
            db,
            "artifact_location",
            "experiments",
            experiment_id=experiment,
            lifecycle_stage="active",
        )
        datasets = [
            _find(db, "dataset_uuid", "datasets", experiment_id=experiment, name=n, digest=d)
            for n, d in run.datasets
        ]
        run_id = uuid.uuid4().hex
        uri = f"{place.rstrip('/')}/{run_id}/artifacts"
        if schema in SCHEMAS and all(datasets) and (folder := local_path(uri)):
            _add(db, run, run_id, experiment, uri, datasets)
            yield run_id, folder
        else:
            yield None


def _add(
    db: sqlite3.Connection, run: Entry, run_id: str, experiment: int, uri: str, datasets: list[str]
) -> None:
    _insert(
        db,
        "runs",
        ("run_uuid", "name", "status", "start_time", "end_time"),
        [(run_id, run.tags["mlflow.runName"], run.status, run.start, run.end)],
        experiment_id=experiment,
        artifact_uri=uri,
        lifecycle_stage="active",
        user_id="unknown",
        source_type="UNKNOWN",
        **dict.fromkeys(("source_name", "source_version", "entry_point_name"), ""),
    )
    pair, now = ("key", "value"), round(1000 * time.time())
    _insert(db, "params", pair, run.params.items(), run_uuid=run_id)
    _insert(db, "tags", pair, run.tags.items(), run_uuid=run_id)
    metrics = [(k, min(max(float(v), -_LARGEST), _LARGEST)) for k, v in run.metrics.items()]
    for table in "metrics", "latest_metrics":
        _insert(db, table, pair, metrics, run_uuid=run_id, timestamp=now, step=0, is_nan=False)
    _insert(
        db,
        "inputs",
        ("input_uuid", "source_id"),
        [(uuid.uuid4().hex, each) for each in datasets],
        source_type="DATASET",
        destination_type="RUN",
        destination_id=run_id,
        step=0,
    )


def _find(db: sqlite3.Connection, column: str, table: str, **equal: Any) -> str:
    """Give a column of the row that has these values, or "" if there is none."""
    where = " AND ".join(["1", *(f"{name} = :{name}" for name in equal)])
    query = f"SELECT {column} FROM {table} WHERE {where}"
    return (db.execute(query, equal).fetchone() or [""])[0] or ""


def _insert(
    db: sqlite3.Connection,
    table: str,
    columns: tuple[str, ...],
    rows: Collection[tuple[Any, ...]],
    **shared: Any,
) -> None:
    names = *columns, *shared
    db.executemany(
        f"INSERT INTO {table} ({', '.join(names)}) VALUES ({', '.join('?' * len(names))})",
        [(*row, *shared.values()) for row in rows],
    )
