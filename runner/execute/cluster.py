"""Start a Ray of our own, or join one that runs."""

import logging
import os
import site
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any
from urllib.parse import urlsplit

import psutil

from methods import InputError
from runner import offline
from runner.cli.terminal import handlers_kept, stop_requested
from runner.execute import janitor

_ROOT = Path(__file__).parents[2]
_PACKAGES = "methods", "evaluation", "experiments", "runner"
_ONE_THREAD = {"NUMBA_NUM_THREADS": "1"}  # Ray limits BLAS and OpenMP itself
_QUIETLY: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
# Ray's spare workers would lack our runtime environment, and so be started in vain.
_NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_PATIENCE = 4


def cluster_address(flag: str | None) -> str | None:
    """The cluster to join, if any. An address that nothing answers at is refused here."""
    address = flag or os.environ.get("RAY_ADDRESS")
    if address in (None, "", "local"):
        return None
    if address == "auto":
        return address
    if "://" in str(address):
        raise InputError(
            f"--address {address} is for Ray's client or job server. Give the head node's "
            "HOST:PORT (usually port 6379), or start the sweep with `ray job submit`."
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError("it is not HOST:PORT")
        with socket.create_connection((parts.hostname, parts.port), _PATIENCE) as connection:
            if ip_address(connection.getpeername()[0]).is_loopback:
                offline.stay_on_loopback()
        _greet(str(address))
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Ray cluster answers at --address {address}: {error}. Give the address that "
            "`ray start --head` printed, or leave it and RAY_ADDRESS out to run locally."
        ) from None
    return address


def _greet(address: str) -> None:
    """Ray would wait for minutes at a port where something else listens, such as its dashboard."""
    import grpc

    if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
        return
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            grpc.channel_ready_future(channel).result(_PATIENCE)
        except grpc.FutureTimeoutError:
            raise ValueError("something else listens there") from None


@contextmanager
def ray_running(address: str | None, cpus: int | None) -> Iterator[None]:
    """On leaving, running tasks are ended, and no process that was started within is left."""
    offline.stay_quiet()
    if address is None:
        offline.stay_on_loopback()
    import ray

    driver = psutil.Process()
    others = janitor.descendants(driver)
    with ExitStack() as stack:
        home = None if address else stack.enter_context(offline.private_home())
        try:
            if home:
                command = [sys.executable, "-m", janitor.__name__, str(home), str(driver.pid)]
                stack.enter_context(Popen(command, stdin=PIPE, start_new_session=True))
            with handlers_kept():
                _start(home, cpus) if home else _join(str(address))
            yield
        finally:
            ours = janitor.descendants(driver) - others
            if not stop_requested():  # it takes seconds, and our exit ends the tasks as well
                ray.shutdown()
            janitor.kill(ours)


def _start(home: Path, cpus: int | None) -> None:
    import ray

    # Workers import the very packages that the driver did, wherever it found them.
    paths = [str(_ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    workers = {"HOME": str(Path.home())}
    offline.use_new_token()
    user_base = {"PYTHONUSERBASE": site.getuserbase()}
    ray_only = {"HOME": str(home), "PYTHONPATH": os.pathsep.join(paths)} | user_base | _ONE_THREAD
    with offline.environment(ray_only | _NO_SPARE_WORKERS):
        ray.init(
            "local",
            num_cpus=cpus,
            resources=offline.NO_ACCELERATORS,
            include_dashboard=False,
            runtime_env={"env_vars": workers},
            **_QUIETLY,
        )


def _join(address: str) -> None:
    """Ship the packages, so that workers need only the dependencies."""
    import ray

    modules = [str(_ROOT / name) for name in _PACKAGES]
    shipped = {"py_modules": modules, "excludes": ["__pycache__"], "env_vars": _ONE_THREAD}
    try:
        ray.init(address, runtime_env=shipped, **_QUIETLY)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {error}") from None
