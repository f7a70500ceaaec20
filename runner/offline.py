"""Keep Ray and MLflow from calling out. By default both do.

Both read these settings on import, so call these functions first.
"""

import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "off",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # under `uv run`, Ray would upload the working folder
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
NO_ACCELERATORS = {"TPU": 0.0}
"""Resources for a local node. Left to detect TPUs, Ray asks the cloud's metadata server."""


def stay_quiet() -> None:
    """Turn off usage reports and telemetry, here and in child processes."""
    os.environ.update(_QUIET)


def stay_on_loopback() -> None:
    """Or Ray finds its own address by way of a public one, and listens on all interfaces."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


@contextmanager
def private_home() -> Iterator[Path]:
    """A folder to be `HOME` for Ray's own processes, for as long as they run.

    Ray probes the cloud providers' metadata servers, whatever else is set, unless it finds this
    file in `HOME`.
    """
    with tempfile.TemporaryDirectory(prefix="scenario-select-") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        yield Path(home)


def use_new_token() -> None:
    """Ray would keep its token in `HOME`, which differs between its processes and the workers."""
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set variables for the processes that are started within."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
