"""What MLflow has no call for: making, checking and upgrading its SQLite file, and moving files."""

import fcntl
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import sqlalchemy
from mlflow import MlflowClient
from mlflow.db import upgrade
from mlflow.exceptions import MlflowException

from runner.track.destination import OTHER_SCHEMA, Destination, sqlite_uri


def connect(destination: Destination) -> MlflowClient:
    """Give a client. The folder's own database is rebuilt if damaged, and upgraded if old."""
    own = destination.database
    if own and own.exists() and not _sound(own):
        own.replace(own.with_suffix(".damaged.db"))
    if file := own or _sqlite_file(destination.uri):
        _create(file)
    try:
        return MlflowClient(destination.uri)
    except MlflowException as error:
        if not (own and OTHER_SCHEMA in str(error) and _upgrade(own)):
            raise
    return MlflowClient(destination.uri)


def move_artifacts(uri: str, experiment_id: str, old: str, new: str) -> None:
    """Point an experiment and its runs at their folder's new place."""
    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            change = f"UPDATE {table} SET {column} = REPLACE({column}, :old, :new)"
            connection.execute(
                sqlalchemy.text(f"{change} WHERE experiment_id = :id"),
                {"old": old, "new": new, "id": int(experiment_id)},
            )


def _sqlite_file(uri: str) -> Path | None:
    name = sqlalchemy.make_url(uri).database if uri.startswith("sqlite") else None
    return Path(name).resolve() if name and not name.startswith((":memory:", "file:")) else None


def _create(database: Path) -> None:
    """Make a missing database in one step.

    MLflow builds its tables in many, and can neither go on from half of them nor share the work.
    """
    if database.exists():
        return
    database.parent.mkdir(parents=True, exist_ok=True)
    with _locked(database.parent):
        if not database.exists():
            draft = database.with_name(f".{database.name}.part")
            for name in (draft, database):
                for suffix in ("", "-journal", "-wal", "-shm"):
                    Path(f"{name}{suffix}").unlink(missing_ok=True)
            MlflowClient(sqlite_uri(draft)).search_experiments(max_results=1)
            draft.replace(database)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # NFS locks no folders
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _upgrade(database: Path) -> bool:
    """Bring the schema up to date, and say whether that worked. A migration can stop halfway."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, database.name)
        _copy(database, draft)
        try:
            upgrade.main([sqlite_uri(draft)], standalone_mode=False)
        except Exception:  # as for a newer schema, which no migration knows
            return False
        _copy(database, database.with_suffix(".old.db"))
        _copy(draft, database)
    return True


def _copy(source: Path, target: Path) -> None:
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def _sound(database: Path) -> bool:
    try:
        with closing(sqlite3.connect(database)) as connection:
            (tables,) = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()
            return tables > 0 and connection.execute("PRAGMA quick_check").fetchone() == ("ok",)
    except sqlite3.OperationalError:  # locked, or the disk is full: no sign of damage
        raise
    except sqlite3.DatabaseError:
        return False
