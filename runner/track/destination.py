"""Where runs are logged."""

import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from methods import InputError

_SERVERS = "http", "https", "databricks"
_DATABASES = "sqlite", "postgresql", "mysql", "mssql"


@dataclass(frozen=True)
class Destination:
    """An MLflow store, and the experiment in it."""

    uri: str
    experiment: str
    artifacts: Path | None
    """The folder for the runs' files, or None where a server decides."""
    database: Path | None
    """The result folder's own SQLite file, if that is the destination."""

    @classmethod
    def of(cls, uri: str | None, out: Path, experiment: str) -> "Destination":
        out = out.resolve()
        if uri is None:
            if "?" in str(out):  # it would end the path in the database's URI
                raise InputError(f'MLflow cannot keep its store in {out}. Leave out the "?".')
            database = out / "mlflow.db"
            return cls(f"sqlite:///{database}", experiment, out / "mlartifacts", database)
        scheme = uri.partition(":")[0].partition("+")[0]
        if scheme not in _SERVERS + _DATABASES or (scheme != "databricks" and "://" not in uri):
            raise InputError(
                f'`tracking_uri` "{uri}" is neither a server nor a database. '
                "Give one such as http://127.0.0.1:5000 or sqlite:///runs.db."
            )
        return cls(uri, experiment, None if scheme in _SERVERS else out / "mlartifacts", None)

    @property
    def shown(self) -> str:
        """The URI without its password."""
        password = urlsplit(self.uri).password
        return self.uri.replace(f":{password}@", ":***@") if password else self.uri

    def how_to_open(self) -> str:
        """Give the server's address, or the command that shows the database."""
        if self.artifacts is None:
            return self.shown
        command = [sys.executable, "-m", "mlflow", "ui", "--backend-store-uri", self.shown]
        return f"MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= {shlex.join(command)}"
