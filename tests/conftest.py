import gc
import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from runner import offline

offline.stay_quiet()
offline.stay_on_loopback()
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

# Idle threads of BLAS and OpenMP sleep, where by default they spin and take the other tests' CPU.
os.environ.update(OPENBLAS_THREAD_TIMEOUT="4", OMP_WAIT_POLICY="passive")
os.environ.update(RAY_worker_niceness="0")  # or Ray's workers wait until the other tests are done
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")])
)
gc.set_threshold(100_000, 20, 20)  # as startup/sitecustomize.py does in the other processes

FIRST = [
    # One process compiles the kernels, while the others run files that need hardly any.
    "methods/test_conformance.py",
    "evaluation/test_networks.py",
    "runner/test_report.py",
    "runner/test_networks.py",
    # Then the longest, so that the processes end together.
    "runner/test_cluster.py",
    "evaluation/test_networks_against_pypsa.py",
    "runner/test_faults.py",
    "test_docs.py",
    "evaluation/test_solve_network.py",
    "evaluation/test_network_regret.py",
    "runner/test_library.py",
    "test_tutorials.py",
    "runner/test_sweep.py",
    "runner/test_guard.py",
    "released/test_release_ce72bc1.py",
    "runner/test_own_work.py",
    "runner/test_tracking.py",
    "runner/test_inputs.py",
    "runner/test_rolling.py",
    "test_docstrings.py",
    "runner/test_regress.py",
]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start with the files in `FIRST`."""
    places = {Path(__file__).parent / name: place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "expected.json").exists():
        pytest.skip("needs the reference data in ../shared")
    return folder


@pytest.fixture(scope="session")
def expected(shared):
    return json.loads((shared / "expected.json").read_text())


@pytest.fixture(scope="session")
def paper_returns(shared, expected):
    import pandas as pd  # only now, since BLAS reads its settings on import

    return pd.read_csv(shared / expected["data"], sep="\t", index_col=0)
