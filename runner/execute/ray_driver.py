"""The child process that starts or joins Ray, and runs a sweep's tasks or a search's actors.

Work goes through it as bytes, so it imports no numerical code of the project's.
"""

import json
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from runner import offline
from runner.child import serve

Answer = Callable[[Any], None]

_ONE_THREAD = {"NUMBA_NUM_THREADS": "1"}  # Ray limits BLAS and OpenMP itself
_QUIETLY: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
# Ray's spare workers would lack our runtime environment, and so be started in vain.
_NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_PATIENT_START = {"RAY_agent_register_timeout_ms": "300000", "RAY_raylet_start_wait_time_s": "300"}
# Ray would try a wrong port, such as its dashboard's, for minutes.
_QUICK_JOIN = {
    "RAY_NUM_REDIS_GET_RETRIES": "1",
    "RAY_py_gcs_connect_timeout_s": "4",
    "RAY_gcs_rpc_server_connect_timeout_s": "1",
}
_RECOUNT_SECONDS, _ACTOR_RETRIES = 2, 2


def main() -> None:
    """Connect as the first message says, or answer ("refused", why). Then serve the driver."""
    messages, answer, folder = serve()
    role, address, most_cpus, packages = messages.get()
    offline.stay_quiet()
    os.chdir(folder)  # Ray puts it first on the workers' path, where a methods.py would hide ours
    try:
        _join(address, packages) if address else _start(folder, most_cpus)
    except Exception as error:
        answer(("refused", str(error)))
        threading.Event().wait()  # for the driver to end this process with its descendants
    if role == "tasks":
        _serve_tasks(messages, answer)
    else:
        _serve_actors(messages, answer, address, most_cpus)


def run_batch(key: str, parts: list[Any], jobs: bytes) -> Iterator[Any]:
    """A sweep's task. `parts` holds a reference to the workload, which a worker fetches once."""
    import ray

    from runner.execute.jobs import run_on_worker

    yield from run_on_worker(key, lambda: ray.get(parts[0]), jobs)


def _serve_tasks(messages: SimpleQueue[Any], answer: Answer) -> None:
    """Take the workload, and then (task, jobs, options) for each batch.

    Answer ("cpus", count, nodes), ("report", task, report) or ("lost", task, why).
    """
    import numpy as np
    import ray

    # The driver owns the retries: Ray would also retry a job that was killed at its hard limit.
    task = ray.remote(num_cpus=1, max_retries=0)(run_batch)
    head, *buffers = messages.get()
    workload = ray.put([head, *(np.frombuffer(each, np.uint8) for each in buffers)])
    while True:
        nodes = [each["Resources"] for each in ray.nodes() if each["Alive"]]  # they come and go
        answer(("cpus", int(sum(each.get("CPU", 0) for each in nodes)), nodes))
        for _ in range(100):
            try:
                number, jobs, options = messages.get(timeout=_RECOUNT_SECONDS)
            except Empty:
                break
            stream = task.options(**options).remote(workload.hex(), [workload], jobs)
            threading.Thread(target=_follow, args=(number, stream, answer), daemon=True).start()


def _follow(number: int, stream: Any, answer: Answer) -> None:
    import ray

    try:
        for report in stream:
            answer(("report", number, ray.get(report)))
        reason = "it ended early"
    except Exception as error:
        reason = _describe_loss(error)
    answer(("lost", number, reason))  # which means nothing once all its jobs have reported


class Worker:
    """A search's actor, which holds the problems and the rows."""

    def __init__(self, held: bytes) -> None:
        self._held: Any = held

    def run(self, piece: bytes) -> bytes:
        from runner.execute.spreader import run_piece

        self._held, answer = run_piece(self._held, piece)
        return answer


def _serve_actors(
    messages: SimpleQueue[Any], answer: Answer, address: str | None, most_cpus: int | None
) -> None:
    """Keep an actor on each free CPU, and give each the same lanes of rows every time.

    Take ("hold", bytes) or ("run", [(lane, piece), …]). Answer ("done", results) or ("lost", why).
    """
    import ray

    retries = {"max_restarts": _ACTOR_RETRIES, "max_task_retries": _ACTOR_RETRIES}
    actor: Any = ray.remote(Worker).options(num_cpus=1, **retries)
    # An actor keeps its CPU, so one that had to wait for another actor's would wait for ever.
    free = int((ray.available_resources() if address else ray.cluster_resources()).get("CPU", 0))
    count = max(min(free, most_cpus or free), 1)
    held, workers = None, dict[int, Any]()
    while True:
        kind, subject = messages.get()
        if kind == "hold":
            while workers:
                ray.kill(workers.popitem()[1])
            held = ray.put(subject)
            continue
        for place in {lane % count for lane, _ in subject} - workers.keys():
            workers[place] = actor.remote(held)
        try:
            answer(("done", ray.get([workers[n % count].run.remote(each) for n, each in subject])))
        except Exception as error:
            answer(("lost", _describe_loss(error)))


def _describe_loss(error: Exception) -> str:
    """The kind and the first line of the error that ended a task."""
    cause = getattr(error, "cause", None) or error
    return f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"


def _start(folder: Path, cpus: int | None) -> None:
    offline.stay_on_loopback()
    workers = {"HOME": str(Path.home())}
    os.environ.update(
        offline.private_home(folder) | _ONE_THREAD | _NO_SPARE_WORKERS | _PATIENT_START
    )
    import ray

    ray.init(
        "local",
        num_cpus=_allowed(cpus),
        resources=offline.NO_ACCELERATORS,
        include_dashboard=False,
        runtime_env={"env_vars": workers},
        _temp_dir=None if "RAY_TMPDIR" in os.environ else str(folder),
        **_QUIETLY,
    )


def _allowed(cpus: int | None) -> int | None:
    """At most the CPUs that this process may use. Ray itself heeds only a container's limit."""
    limits = [int(os.environ.get("SLURM_CPUS_ON_NODE") or 0), cpus]
    if hasattr(os, "sched_getaffinity") and (
        cpus or len(os.sched_getaffinity(0)) != os.cpu_count()
    ):
        limits.append(len(os.sched_getaffinity(0)))
    return min(filter(None, limits), default=None)


def _join(address: str, packages: list[str]) -> None:
    """Join a cluster and ship the packages to it, so that workers need only the dependencies."""
    if "://" in address:
        raise ValueError(
            "`address` is that of Ray's client or job server. Give the head node's HOST:PORT "
            "(usually port 6379), or start the sweep with ray job submit."
        )
    # Ray merges no field that a submitted job has too, so ours include the job's and override them.
    # The job's `excludes` have served for its own upload, and must not thin our packages.
    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env", {})
    shipped = {
        "py_modules": [*packages, *job.get("py_modules", [])],
        "excludes": ["__pycache__"],
        "env_vars": _ONE_THREAD | job.get("env_vars", {}),
    }
    os.environ.update(_QUICK_JOIN | dict(os.environ), RAY_OVERRIDE_JOB_RUNTIME_ENV="1")
    if address != "auto" and _is_loopback(address):
        offline.stay_on_loopback()
    import ray

    try:
        ray.init(address, runtime_env=shipped, **_QUIETLY)
    except Exception as error:
        raise ValueError(f"cannot join the Ray cluster at {address}: {error}") from None


def _is_loopback(address: str) -> bool:
    """Whether HOST:PORT leads to this machine's loopback interface. Something must listen there."""
    host, _, port = address.rpartition(":")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=4) as connection:
            return ip_address(connection.getpeername()[0]).is_loopback
    except (OSError, ValueError, OverflowError) as error:
        raise ValueError(
            f"no Ray cluster answers at {address}: {error}. Give the HOST:PORT that ray start "
            "printed, or leave `address` and RAY_ADDRESS out to run locally."
        ) from None


if __name__ == "__main__":
    main()
