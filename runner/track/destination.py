"""Where runs are logged, and the id by which a shared store knows a result folder."""

import os
import re
import shlex
import sys
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from pydantic import BaseModel, ValidationError
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from methods import InputError
from methods.errors import warn
from runner.atomic import write_file

OWNER_FILE = "mlflow-owner.json"

_SERVERS = "http", "https"
_DATABASES = "sqlite", "postgresql", "mysql", "mssql"
# MLflow's columns hold 256 and 200 characters, which only SQLite does not enforce.
_LONGEST_NAME = 256 - len("-12345678")
_LONGEST_ARTIFACTS = 200 - len(f"/{uuid.uuid4().hex}/artifacts")
_AMBIGUOUS = re.compile(r".*?://[^:]*:(.*@|.*\?.*=).*@", re.DOTALL)
"""An @ that may end the password, or else lie within it or within the query."""


@dataclass(frozen=True)
class Destination:
    """An MLflow store, and the experiment in it."""

    uri: str = field(repr=False)
    """For MLflow alone, since it may hold a password. Messages use `shown`."""
    shown: str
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
        artifacts = out / "mlartifacts"
        if not experiment.strip() or len(experiment) > _LONGEST_NAME:
            raise InputError(
                f"the MLflow experiment needs a name of 1 to {_LONGEST_NAME} characters. "
                "Give one as `mlflow_experiment`."
            )
        if uri is None:
            database = out / "mlflow.db"
            uri = str(URL.create("sqlite", database=str(database)))
            if os.environ.get("MLFLOW_TRACKING_URI", "") not in ("", uri):
                warn(
                    f"MLFLOW_TRACKING_URI is not used: the runs go to {database}. "
                    "To log there instead, pass its value as `tracking_uri`."
                )
            return cls(uri, uri, experiment, out, artifacts, database, history)
        if uri.partition("://")[0] == "databricks" and "@" not in uri:
            if not experiment.startswith("/"):
                raise InputError(
                    f'Databricks names an experiment by an absolute path, which "{experiment}" is '
                    'not. Pass one such as `mlflow_experiment="/Users/you@example.com/scenarios"`.'
                )
            return cls(uri, uri, experiment, out, None, None, history)
        url = _parse(uri)
        if url.drivername in _SERVERS:
            address = URL.create(url.drivername, None, None, url.host, url.port, url.database)
            return cls(uri, str(address), experiment, out, None, None, history)
        if url.get_backend_name() != "sqlite":
            _check_length(artifacts)
        # Any key of a query may hold a secret, as `password` and `odbc_connect` do.
        masked = f"{url.set(query={})}{'?***' if url.query else ''}"
        shown = uri if url.drivername == "sqlite" else masked
        return cls(uri, shown, experiment, out, artifacts, None, history)

    def owner(self) -> str | None:
        """The folder's id in a shared store. A move keeps it, and a copy gets a new one."""
        if self.database:
            return None
        saved, here = _Owner.read(self.folder), self.folder.as_uri()
        if saved and saved.folder == here:
            return saved.id
        moved = saved and _Owner.read(local_path(saved.folder)) != saved
        owner = _Owner(id=saved.id if saved and moved else uuid.uuid4().hex, folder=here)
        write_file(self.folder / OWNER_FILE, owner.model_dump_json().encode())
        return owner.id

    def how_to_open(self) -> str:
        """The server's address, or the shell command that shows the database."""
        if self.artifacts is None:
            return self.shown
        command = [sys.executable, "-m", "mlflow", "ui", "--backend-store-uri", self.shown]
        return f"MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= {shlex.join(command)}"


class _Owner(BaseModel, frozen=True):
    """The content of `OWNER_FILE`: a result folder's id, and where it was when it last logged."""

    id: str
    folder: str

    @classmethod
    def read(cls, folder: Path) -> "_Owner | None":
        try:
            return cls.model_validate_json((folder / OWNER_FILE).read_bytes())
        except (OSError, ValidationError):
            return None


def local_path(uri: str) -> Path:
    """The path of a `file:` URI."""
    return Path(url2pathname(urlsplit(uri).path))


def _parse(uri: str) -> URL:
    """The parts of a `tracking_uri`. No error quotes it: a typo can put the password anywhere."""
    try:
        url = make_url(uri)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in _SERVERS + _DATABASES:
        raise InputError(
            "`tracking_uri` is neither a server nor a database. Give one such as "
            "http://127.0.0.1:5000, sqlite:///runs.db or postgresql://USER:PASSWORD@HOST/NAME, "
            "with any @ in the password written as %40."
        )
    if "?" in (url.username or "") or (url.password is not None and _AMBIGUOUS.match(uri)):
        raise InputError(
            "it is unclear where the password in `tracking_uri` ends. Write each @ but the one "
            "before the host as %40, and each ? in the password as %3F."
        )
    if url.drivername in _SERVERS and (url.query or not url.host):
        raise InputError(
            "a server's `tracking_uri` is http://HOST:PORT or https://HOST, with no query. "
            "A token goes in MLFLOW_TRACKING_TOKEN."
        )
    return url


def _check_length(artifacts: Path) -> None:
    if (excess := len(artifacts.as_uri()) - _LONGEST_ARTIFACTS) > 0:
        raise InputError(
            f"the path of {artifacts.parent} is {excess} characters too long for the database at "
            "`tracking_uri`, which holds 200 for a run's artifact folder. Choose a shorter `out`, "
            "or log through an MLflow server."
        )
