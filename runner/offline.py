"""Keep Ray and MLflow from calling out. By default both do.

Both read these settings on import, so call these functions first.
"""

import os
import secrets
import site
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
    """Keep Ray from finding its address through a public one, and listening on all interfaces."""
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"


def private_home(folder: Path) -> dict[str, str]:
    """Make `folder` a home for Ray's own processes, and return the variables that send them there.

    Ray probes the cloud providers' metadata servers, whatever else is set, unless it finds this
    file in `HOME`. It would keep its token there too, where the workers could not find it.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    token = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)
    return {"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase(), "RAY_AUTH_TOKEN": token}
