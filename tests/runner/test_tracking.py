import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

from runner.track.runs import safe_key
from tests.runner.commands import call, client, free_port, runs, stored, table, wait_for
from tests.runner.shortcuts import copy_empty_database


@contextmanager
def mlflow_server(folder, port):
    """On a `PATH` without Docker, which the server would contact."""
    variables = {
        "PATH": str(Path(sys.executable).parent),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    flags = f"--host 127.0.0.1 --port {port} --workers 1 --backend-store-uri sqlite:///server.db"
    command = [sys.executable, "-m", "mlflow", "server", *flags.split()]
    quietly = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | variables, start_new_session=True, **quietly
    ) as server:
        try:
            wait_for(lambda: listening(port))
            yield
        finally:
            os.killpg(server.pid, signal.SIGKILL)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_runs_reach_a_server_that_was_down_once_each(experiment, tmp_path):
    port, out = free_port(), tmp_path / "out"
    uri = f"http://127.0.0.1:{port}"
    arguments = experiment(), "--tracking-uri", uri, "--seeds", 10, "--out", out, "--in-process"
    copy_empty_database(tmp_path / "server.db")

    def serve_two_runs():
        with mlflow_server(tmp_path, port):
            wait_for(lambda: len(list(tmp_path.glob("mlartifacts/*/*"))) >= 2)

    with ThreadPoolExecutor() as pool:
        serving = pool.submit(serve_two_runs)
        wait_for(lambda: serving.done() or listening(port))
        warning = call("sweep", *arguments, figures=False).stderr
    serving.result()
    assert "some runs are not in MLflow" in warning
    assert f"See to it that {uri} answers" in warning
    assert table(out, "sets")["run_id"].isna().any()
    computed = stored(out)

    with mlflow_server(tmp_path, port):
        call("sweep", *arguments, figures=False)
        logged = runs(uri, "tags.kind = 'set'")
        assert sorted(each.info.run_id for each in logged) == sorted(table(out, "sets")["run_id"])
        assert len(runs(uri)) == 25
        assert len(client(uri).list_artifacts(logged[0].info.run_id)) == 2
    assert stored(out) == computed
    assert not (out / "mlflow.db").exists()


@given(st.lists(st.text() | st.sampled_from(["../a", ".", "=1+1", "a/b", "x" * 300]), unique=True))
def test_any_text_makes_a_distinct_key_that_mlflow_accepts(texts):
    keys = {safe_key("error", text) for text in texts}
    assert len(keys) == len(texts)
    for key in keys:
        _validate_metric_name(key)
