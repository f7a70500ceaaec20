import json
import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from runner import offline

offline.stay_quiet()
offline.stay_on_loopback()
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
    return pd.read_csv(shared / expected["data"], sep="\t", index_col=0)
