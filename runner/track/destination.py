"""Where runs are logged, and the id by which a shared store knows a result folder."""

import csv
import os
import shlex
import sys
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from methods import InputError
from methods.errors import warn
from runner.files.atomic import write_file

OWNER_FILE = "mlflow-owner.json"
OTHER_SCHEMA = "out-of-date database schema"
"""What MLflow says of a database that an older or a newer version made."""

_SERVERS = "http", "https", "databricks"
_DATABASES = "sqlite", "postgresql", "mysql", "mssql"


class Owner(BaseModel, frozen=True):
    """A result folder as the owner of MLflow experiments. The folder keeps this in `OWNER_FILE`."""

    id: str
    folder: str
    """Where the folder was when it last logged."""
    had_results: bool = False
    """Whether its results are older than its id, so that an ownerless experiment may be its own."""
    run_id: str | None = None
    """One of the runs that it had logged by then."""

    @classmethod
    def of(cls, folder: Path) -> "Owner":
        """Give the folder's identity, and save it. A move keeps it, and a copy gets a new one."""
        saved, here = cls._read(folder), folder.as_uri()
        if saved and saved.folder == here:
            return saved
        if saved is None:
            sets = folder / "store" / "sets.jsonl"
            had_results = sets.exists() and sets.stat().st_size > 0
            run_id = _a_run_id(folder / "sets.csv")
            owner = cls(id=uuid.uuid4().hex, folder=here, had_results=had_results, run_id=run_id)
        elif (original := local_path(saved.folder)) and cls._read(original) == saved:
            owner = cls(id=uuid.uuid4().hex, folder=here)
        else:
            owner = saved.model_copy(update={"folder": here})
        write_file(folder / OWNER_FILE, owner.model_dump_json().encode())
        return owner

    @classmethod
    def _read(cls, folder: Path) -> "Owner | None":
        try:
            return cls.model_validate_json((folder / OWNER_FILE).read_bytes())
        except (OSError, ValidationError):
            return None


@dataclass(frozen=True)
class Destination:
    """An MLflow store, and the experiment in it."""

    uri: str
    experiment: str
    folder: Path
    artifacts: Path | None
    """The folder for the runs' files, or None where a server decides."""
    database: Path | None
    """The result folder's own SQLite file, if that is the destination."""
    history: bool = False
    """Whether runs are only ever added, so that one checkout after another can go on with them."""

    @classmethod
    def of(
        cls, uri: str | None, out: Path, experiment: str, *, history: bool = False
    ) -> "Destination":
        """Check `tracking_uri` and the experiment's name. Nothing is written or contacted."""
        out = out.resolve()
        if not experiment.strip():
            raise InputError("the MLflow experiment has no name. Give one as `mlflow_experiment`.")
        if uri is None:
            database = out / "mlflow.db"
            uri = sqlite_uri(database)
            if os.environ.get("MLFLOW_TRACKING_URI", "") not in ("", uri):
                warn(
                    f"MLFLOW_TRACKING_URI is not used: the runs go to {database}. "
                    "To log there instead, pass its value as `tracking_uri`."
                )
            return cls(uri, experiment, out, out / "mlartifacts", database, history)
        scheme = uri.partition(":")[0].partition("+")[0]
        if scheme not in _SERVERS + _DATABASES or (scheme != "databricks" and "://" not in uri):
            raise InputError(
                f'`tracking_uri` "{uri}" is neither a server nor a database. '
                "Give one such as http://127.0.0.1:5000 or sqlite:///runs.db."
            )
        if scheme == "databricks" and not experiment.startswith("/"):
            raise InputError(
                f'Databricks names an experiment by an absolute path, which "{experiment}" is not. '
                'Pass one such as `mlflow_experiment="/Users/you@example.com/scenarios"`.'
            )
        artifacts = None if scheme in _SERVERS else out / "mlartifacts"
        return cls(uri, experiment, out, artifacts, None, history)

    def owner(self) -> Owner | None:
        """Give the folder's identity in a shared store. Ask before the sweep stores anything."""
        return None if self.database else Owner.of(self.folder)

    @property
    def shown(self) -> str:
        """The URI without its password."""
        return self.without_password(self.uri)

    def without_password(self, text: str) -> str:
        password = urlsplit(self.uri).password
        return text.replace(f":{password}@", ":***@") if password else text

    def how_to_open(self) -> str:
        """Give the server's address, or the command that shows the database."""
        if self.artifacts is None:
            return self.shown
        return self.command("ui", "--backend-store-uri")

    def command(self, *words: str) -> str:
        """Give a shell command that runs `mlflow` with these words on the store."""
        command = [sys.executable, "-m", "mlflow", *words, self.shown]
        return f"MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= {shlex.join(command)}"


def sqlite_uri(database: Path) -> str:
    """Give the URI of a SQLite file, whatever signs its path holds."""
    if not {"%", "?"} & set(str(database)):
        return f"sqlite:///{database}"
    from sqlalchemy import URL, make_url  # which escapes and unescapes paths from 2.1 on

    uri = URL.create("sqlite", database=str(database)).render_as_string()
    if make_url(uri).database != str(database):
        raise InputError(
            f'MLflow cannot keep its store in {database.parent}. Choose an `out` without "?".'
        )
    return uri


def local_path(uri: str) -> Path | None:
    """Give the path of a `file:` URI, or None for any other."""
    from urllib.request import url2pathname

    return Path(url2pathname(urlsplit(uri).path)) if uri.startswith("file:") else None


def _a_run_id(sets: Path) -> str | None:
    with suppress(OSError, csv.Error), sets.open(encoding="utf-8", errors="replace") as file:
        return next(filter(None, (row.get("run_id") for row in csv.DictReader(file))), None)
    return None
