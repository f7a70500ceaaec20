"""The child process that talks to MLflow. It gets runs, and answers with their ids.

Logging is slow Python. In a process of its own it neither holds the driver's interpreter nor
delays a stop.
"""

import logging
import os
import re

from runner import offline
from runner.child import serve
from runner.track.destination import OTHER_SCHEMA, Destination

_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # a repeated request could create a run twice
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",  # this process is ended as soon as it has answered
    "MLFLOW_TRUNCATE_LONG_VALUES": "true",
}
_LONGEST_CAUSE = 300
_DENIED = re.compile(r"UNAUTHENTICATED|PERMISSION_DENIED|error code 40[13]|[Cc]redential")
_UNREACHABLE = re.compile(
    r"Max retries|timeout|timed out|error code (?:429|5\d\d)|TEMPORARILY_UNAVAILABLE"
    r"|[Cc]onnection (?:refused|reset|aborted|broken)|database is locked"
)
_UNWRITABLE = re.compile(r"readonly database|unable to open database|disk is full|disk I/O")


def main() -> None:
    messages, answer, _ = serve()
    destination, owner = messages.get()
    set_variables(destination)
    logging.disable(logging.ERROR)
    log = None
    while True:
        run = messages.get()
        try:
            from runner.track.client import RunLog

            log = log or RunLog(destination, owner)
            answer({"experiment_id": log.experiment_id, "run_id": run and log.write(run)})
        except Exception as error:
            answer(explain(error, destination))
            log = None


def set_variables(destination: Destination) -> None:
    """Override the user's MLflow settings where they would bend the logging."""
    for name in list(os.environ):
        # Credentials, workspaces and connection pools are meant for some other store.
        if name == "MLFLOW_REGISTRY_URI" or (destination.database and name.startswith("MLFLOW_")):
            del os.environ[name]
    os.environ.update(_SETTINGS, MLFLOW_TRACKING_URI=destination.uri)
    offline.stay_quiet()


def explain(error: Exception, destination: Destination) -> dict[str, str]:
    """Give the `error` in one line, and the `remedy`: what must happen before another attempt."""
    text = " ".join(destination.without_password(f"{type(error).__name__}: {error}").split())
    cause, own = text[:_LONGEST_CAUSE], destination.database
    if OTHER_SCHEMA in text:
        cause = "another version of MLflow made the database"
        upgrade = f"back it up and upgrade it ({destination.command('db', 'upgrade')})"
        remedy = "Install that version, or " + (f"move {own} away" if own else upgrade)
    elif isinstance(error, ImportError):
        remedy = f"Install the package that provides {error.name or 'that module'}"
    elif "CERTIFICATE_VERIFY_FAILED" in text:
        remedy = "Set MLFLOW_TRACKING_SERVER_CERT_PATH to the server's certificate"
    elif _DENIED.search(text):
        remedy = (
            "Give MLflow credentials that may write there, as in MLFLOW_TRACKING_TOKEN, or "
            "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD"
        )
    elif _UNREACHABLE.search(text):
        remedy = f"See to it that {destination.shown} answers"
    elif _UNWRITABLE.search(text) or (isinstance(error, OSError) and error.errno):
        remedy = "Make sure that the store and its artifacts can be written, and have room"
    else:
        other = "Pass another `tracking_uri` or `mlflow_experiment`"
        remedy = f"Move {own} away, or pass a `tracking_uri`" if own else other
    return {"error": cause, "remedy": remedy}


if __name__ == "__main__":
    main()
