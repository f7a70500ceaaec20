"""The process that talks to MLflow. It reads runs on standard input and answers with their ids.

Logging is slow Python. In a process of its own it neither holds the driver's interpreter nor
delays a stop.
"""

import logging
import os
import pickle
import signal
import sys
import threading
from queue import SimpleQueue
from typing import Any

from runner import offline

_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # a repeated request could create a run twice
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=[requests], daemon=True).start()
    offline.stay_quiet()
    os.environ.update(_SETTINGS)
    logging.disable(logging.ERROR)
    from runner.track.client import RunLog

    destination, log = requests.get(), None
    while True:
        run = requests.get()
        try:
            log = log or RunLog(**destination)
            answer = {"experiment_id": log.experiment_id, "run_id": run and log.write(run)}
        except Exception as error:
            answer, log = {"error": f"{type(error).__name__}: {error}"}, None
        pickle.dump(answer, answers)
        answers.flush()


def _listen(requests: SimpleQueue[Any]) -> None:
    """End the process when the driver does, even in the middle of a call."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
