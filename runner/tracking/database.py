"""The result folder's own MLflow database, made to survive crashes and moves."""

import sqlite3
from contextlib import closing
from pathlib import Path

from mlflow import MlflowClient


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
    """MLflow stores absolute locations, and has no call to change them when the folder moves."""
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
