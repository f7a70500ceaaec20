"""The child process that starts or joins Ray, submits the tasks, and passes their reports back.

Workloads and jobs go through it as bytes, so it imports no numerical code of the project's.
"""

import logging
import math
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from queue import Empty
from typing import Any
from urllib.parse import urlsplit

from runner import offline
from runner.child import serve

_ONE_THREAD = {"NUMBA_NUM_THREADS": "1"}  # Ray limits BLAS and OpenMP itself
_QUIETLY: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
# Ray's spare workers would lack our runtime environment, and so be started in vain.
_NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_PATIENT_START = {"RAY_agent_register_timeout_ms": "300000", "RAY_raylet_start_wait_time_s": "300"}
_PATIENCE, _RECOUNT_SECONDS = 4, 2


def run_batch(key: str, parts: list[Any], jobs: bytes) -> Iterator[Any]:
    """The task. `parts` holds a reference to the workload, which a worker fetches only once."""
    import ray

    from runner.execute.jobs import run_on_worker

    yield from run_on_worker(key, lambda: ray.get(parts[0]), jobs)


def main() -> None:
    """Answer ("cpus", n, nodes), ("report", task, …), ("lost", task, why) or ("refused", why)."""
    messages, answer, folder = serve()
    connect(folder, answer, *messages.get())
    import numpy as np
    import ray

    # The driver owns the retries: Ray would also retry a job that was killed at its hard limit.
    task = ray.remote(num_cpus=1, max_retries=0)(run_batch)
    head, *buffers = messages.get()
    workload = ray.put([head, *(np.frombuffer(each, np.uint8) for each in buffers)])
    nodes: list[dict[str, float]] = []
    while True:
        cpus = int(ray.cluster_resources().get("CPU", 0))  # nodes come and go
        answer(("cpus", cpus, nodes := nodes or _nodes()))
        for _ in range(100):
            try:
                number, jobs, options = messages.get(timeout=_RECOUNT_SECONDS)
            except Empty:
                break
            stream = task.options(**options).remote(workload.hex(), [workload], jobs)
            threading.Thread(target=_follow, args=(number, stream, answer), daemon=True).start()


def connect(
    folder: Path,
    answer: Callable[[Any], None],
    address: str | None,
    cpus: int | None,
    packages: list[str],
) -> None:
    """Join the cluster at `address`, or start a local Ray. If that fails, answer "refused"."""
    offline.stay_quiet()
    os.chdir(folder)  # Ray puts it first on the workers' path, where a methods.py would hide ours
    try:
        _join(address, packages) if address else _start(folder, cpus)
    except Exception as error:
        answer(("refused", str(error)))
        threading.Event().wait()  # for the driver to end this process with its descendants


def describe_loss(error: Exception) -> str:
    """Give the kind and the first line of the error that ended a task."""
    cause = getattr(error, "cause", None) or error
    return f"{type(cause).__name__}: {str(cause).strip().partition(chr(10))[0]}"


def _nodes() -> list[dict[str, float]]:
    """Give the resources of each node with a CPU, and of each kind that an autoscaler can add."""
    import ray

    nodes = [each["Resources"] for each in ray.nodes() if each["Alive"]]
    with suppress(AttributeError):  # Ray has no public way to ask
        config = ray._private.state.state.get_cluster_config()
        kinds = (each for each in config.node_group_configs if each.max_count)
        nodes += [{"memory": math.inf} | dict(each.resources) for each in kinds]
    return [each for each in nodes if each.get("CPU")]


def _follow(number: int, stream: Any, answer: Callable[[Any], None]) -> None:
    import ray

    try:
        for report in stream:
            answer(("report", number, ray.get(report)))
        reason = "it ended early"
    except Exception as error:
        reason = describe_loss(error)
    answer(("lost", number, reason))  # which means nothing once all its jobs have reported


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
    """Give at most the CPUs that this process may use. Ray itself heeds only a container's."""
    limits = [int(os.environ.get("SLURM_CPUS_ON_NODE") or 0), cpus]
    if hasattr(os, "sched_getaffinity") and (
        cpus or len(os.sched_getaffinity(0)) != os.cpu_count()
    ):
        limits.append(len(os.sched_getaffinity(0)))
    return min(filter(None, limits), default=None)


def _join(address: str, packages: list[str]) -> None:
    """Join a cluster and ship the packages to it, so that workers need only the dependencies."""
    if address != "auto":
        _check_address(address)
    import ray

    shipped = {"py_modules": packages, "excludes": ["__pycache__"], "env_vars": _ONE_THREAD}
    try:
        ray.init(address, runtime_env=shipped, **_QUIETLY)
    except Exception as error:
        raise ValueError(f"cannot join the Ray cluster at {address}: {error}") from None


def _check_address(address: str) -> None:
    if "://" in address:
        raise ValueError(
            f"{address} is for Ray's client or job server. Give the head node's HOST:PORT "
            "(usually port 6379) as `address`, or start the sweep with ray job submit."
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError("it is not HOST:PORT")
        with socket.create_connection((parts.hostname, parts.port), _PATIENCE) as connection:
            if ip_address(connection.getpeername()[0]).is_loopback:
                offline.stay_on_loopback()
        _greet(address)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Ray cluster answers at {address}: {error}. Give the address that ray start "
            "printed, or leave `address` and RAY_ADDRESS out to run locally."
        ) from None


def _greet(address: str) -> None:
    """Check that gRPC answers: Ray would wait for minutes at a port such as its dashboard's."""
    import grpc

    if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
        return
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            grpc.channel_ready_future(channel).result(_PATIENCE)
        except grpc.FutureTimeoutError:
            raise ValueError("something else listens there") from None


if __name__ == "__main__":
    main()
