import pytest

from experiments.datasets.returns import generate_returns
from tests.runner.commands import SMALL, run


def write_experiment(folder, text=SMALL):
    generate_returns(80, 5).to_csv(folder / "returns.csv")
    (folder / "small.toml").write_text(text)
    return folder / "small.toml"


@pytest.fixture
def experiment(tmp_path):
    """Writes an experiment file beside generated returns."""
    return lambda text=SMALL: write_experiment(tmp_path, text)


@pytest.fixture(scope="session")
def swept(tmp_path_factory):
    """The result folder of an undisturbed sweep of `SMALL`, and what the command printed."""
    folder = tmp_path_factory.mktemp("swept")
    return folder / "out", run("sweep", write_experiment(folder), "--out", folder / "out")
