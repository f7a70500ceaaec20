import shutil

import pytest
from filelock import FileLock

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
def swept(tmp_path_factory, worker_id):
    """The result folder of an undisturbed sweep of `SMALL`, and what the command printed.

    Of the processes that run the tests, the first to need it makes it. It has an empty `home`
    beside it, and where strace is installed, the file `calls` lists its use of sockets.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "swept"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / "lock"):
        if not (printed := folder / "printed").exists():
            (folder / "home").mkdir(exist_ok=True)
            variables = {"HOME": str(folder / "home")}
            variables |= dict.fromkeys(["MPLCONFIGDIR", "XDG_CACHE_HOME"], str(folder))
            trace = "strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,sendto", "-ocalls"
            watched = {"under": trace if shutil.which("strace") else (), "variables": variables}
            flags = "--out", folder / "out"
            done = run("sweep", write_experiment(folder), *flags, cwd=folder, **watched)
            printed.write_text(done.stdout)
    return folder / "out", printed.read_text()
