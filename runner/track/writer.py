"""The child process that talks to MLflow. It gets runs, and answers with their ids.

Logging is slow Python. In a process of its own it neither holds the driver's interpreter nor
delays a stop.
"""

import logging
import os

from runner import offline
from runner.child import serve

_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # a repeated request could create a run twice
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def main() -> None:
    messages, answer, _ = serve()
    offline.stay_quiet()
    os.environ.update(_SETTINGS)
    logging.disable(logging.ERROR)
    from runner.track.client import RunLog

    destination, log = messages.get(), None
    while True:
        run = messages.get()
        try:
            log = log or RunLog(**destination)
            answer({"experiment_id": log.experiment_id, "run_id": run and log.write(run)})
        except Exception as error:
            answer({"error": f"{type(error).__name__}: {error}"})
            log = None


if __name__ == "__main__":
    main()
