"""A real cluster whose workers have the dependencies, but cannot import the project."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest

from runner import offline
from tests.runner.commands import (
    ROOT,
    SMALL,
    STARTUP,
    assert_same_tables,
    busy_workers,
    call,
    descendants,
    finish,
    free_port,
    run,
    runs,
    start,
    stored,
    table,
    wait_for,
)
from tests.runner.shortcuts import copy_empty_database
from tests.runner.test_model_files import TOTAL, write_project


def python_without_the_project(folder):
    """It sees our site-packages, but not the .pth file there that points at the checkout."""
    venv.create(folder, symlinks=True)
    (site,) = folder.glob("lib/python*/site-packages")
    (site / "dependencies.pth").write_text(f"{sysconfig.get_path('purelib')}\n{STARTUP}")
    python = folder / "bin" / "python"
    attempt = subprocess.run([python, "-I", "-c", "import methods"], capture_output=True)
    assert b"ModuleNotFoundError" in attempt.stderr
    return python


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    python = python_without_the_project(folder / "venv")
    token = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    command = [python, shutil.copy(Path(__file__).with_name("two_nodes.py"), folder)]
    command += [str(port), str(free_port())]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    variables = os.environ | offline.private_home(folder) | token | {"PATH": path, "PYTHONPATH": ""}
    variables["NUMBA_CACHE_LOCATOR_CLASSES"] = "checkout_cache.Locator"  # or each node compiles
    with (
        # For Ray's files and the workers' copies of users' files. Its sockets need a short path.
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as temp,
        subprocess.Popen(
            command, cwd=folder, env=variables | {"TMPDIR": temp, "RAY_TMPDIR": temp}, **pipes
        ) as nodes,
    ):
        address = json.loads(nodes.stdout.readline())
        yield SimpleNamespace(nodes=nodes, address=address, token=token, port=port)


@pytest.fixture
def joining(cluster, monkeypatch):
    """The flags with which a command in this process joins the cluster."""
    monkeypatch.setenv("RAY_AUTH_TOKEN", cluster.token["RAY_AUTH_TOKEN"])
    return "--address", cluster.address


def test_a_submitted_job_with_its_own_environment_gives_the_local_results(
    cluster, experiment, swept, tmp_path
):
    for package in ("methods", "evaluation", "experiments", "runner"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=lambda *_: ["__pycache__"])
    experiment()
    (tmp_path / "extra").mkdir()
    (tmp_path / "extra" / "__init__.py").touch()
    own = {"py_modules": ["extra"], "excludes": ["*.log"], "env_vars": {"NUMBA_NUM_THREADS": "1"}}
    submit = f"job submit --address http://127.0.0.1:{cluster.port} --working-dir .".split()
    submit += "--runtime-env-json", json.dumps(own), "--"
    sweep = ["python", "-m", "runner.sweep", "small.toml", "--out", tmp_path / "out"]
    done = subprocess.run(
        [Path(sys.executable).with_name("ray"), *submit, *sweep],
        cwd=tmp_path,
        env=os.environ | cluster.token,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_tables(tmp_path / "out", swept[0])


@pytest.mark.slow
def test_a_users_model_travels_to_the_workers(joining, tmp_path):
    flags = "--methods=random", "--sizes=5", "--seeds=1", "--no-track-sets", "--no-plots"
    example = ROOT / "examples" / "newsvendor.toml"
    call("sweep", example, *flags, *joining, "--out", tmp_path, figures=False)
    assert (table(tmp_path, "results")["discretization_error"] > 0).sum() == 2


def test_a_rolling_backtest_runs_on_the_workers_and_is_logged(joining, tmp_path):
    (path := tmp_path / "small.toml").write_text(
        'sizes = [3]\nmethods = ["random", "point-forecast"]\nproblem = "reservoir"\n'
        'data = { generated = "inflows", holdout = 0.01 }\nrolling = { rivals = false }'
    )
    flags = "--horizon", 3, "--weighting", "none", *joining, "--out", tmp_path
    printed = call("sweep", path, *flags).stdout
    assert "with perfect foresight" in printed
    rows = table(tmp_path, "sets").merge(table(tmp_path, "results"), on=["set_id", "series"])
    assert list(rows["series"]) == ["random", "point-forecast"]
    logged = {each.info.run_id: each.data for each in runs(tmp_path, "tags.kind = 'set'")}
    for row in rows.itertuples():
        data = logged[row.run_id]
        assert (data.params["horizon"], data.params["kind"]) == ("3", row.kind)
        assert data.metrics["energy_score"] == row.energy_score
        assert data.metrics["out_of_sample"] == row.out_of_sample >= row.optimum - 1e-6
    assert "Rank of" in (tmp_path / "figures" / "ranks.svg").read_text()
    assert "Perfect foresight" in (tmp_path / "report.html").read_text()


def test_files_travel_to_workers_that_cannot_reach_them(cluster, tmp_path):
    """The commands run where the project's folder is mounted, and only they see that mount."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-Urm", "true"]).returncode:
        pytest.skip("this system allows no private mounts")
    write_project(tmp_path / "hidden" / "model")
    (seen := tmp_path / "seen").mkdir()
    mount = 'mount --bind "$0/hidden" "$0/seen" && exec "$@"'
    apart = {"under": ["unshare", "-Urm", "sh", "-c", mount, tmp_path], "variables": cluster.token}
    flags = "--address", cluster.address, "--input", seen / "model/data/late-2.dat"
    sweep = seen / "model/a.toml", "--sizes=2,3", "--no-track-sets", "--out", tmp_path / "out"
    copy_empty_database(tmp_path / "out" / "mlflow.db")
    # A worker that has missed a file vouches for no later result, so size 2 must come first.
    refusal = run(
        "sweep", *sweep, "--no-optimum", "--cpus=1", *flags, cwd=tmp_path, status=1, **apart
    )
    assert "late-3.dat" in refusal.stderr
    assert "Declare it in --input" in refusal.stderr
    assert table(tmp_path / "out", "results")["in_sample"].tolist() == [TOTAL]
    select = seen / "model/rows.csv", "--size=2", "--problem", seen / "model/evaluation.py:Model"
    spread = run("select", *select, *flags, cwd=tmp_path, **apart)
    assert spread.stdout == run("select", *select, cwd=tmp_path, **apart).stdout


def test_fail_fast_stops_at_a_job_that_times_out(joining, experiment, tmp_path):
    endless = "[methods.endless]\nmethod = 'sample-moments'\nsamples = 1_000_000_000_000\n"
    path = experiment(f"job_timeout = 1\n{SMALL}{endless}")
    flags = "--methods=endless", "--seeds=1000", "--fail-fast", "--cpus=1", *joining
    stopped = call("sweep", path, *flags, "--out", tmp_path / "out", status=1, figures=False)
    assert "hard limit of 1 s" in stopped.stderr
    assert len(stored(tmp_path / "out")["sets"]) == 1


def test_a_wrong_token_is_refused(joining, experiment, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0")
    refusal = call("sweep", experiment(), *joining, "--out", tmp_path / "out", status=2)
    assert "token" in refusal.stderr


def test_both_nodes_work_and_losing_one_changes_no_result(cluster, experiment, swept, tmp_path):
    variables = cluster.token | {"RAY_ADDRESS": cluster.address}
    copy_empty_database(tmp_path / "out" / "mlflow.db")
    sweep = start("sweep", experiment(), "--out", tmp_path / "out", variables=variables)
    wait_for(lambda: len({each.ppid() for each in busy_workers(descendants(cluster.nodes))}) == 2)
    cluster.nodes.stdin.write("lose\n")
    cluster.nodes.stdin.flush()
    finish(sweep)
    assert_same_tables(tmp_path / "out", swept[0])


def test_a_job_that_only_a_new_node_can_hold_waits_for_it(cluster, experiment, tmp_path):
    path = experiment(SMALL.replace("[problem]", "[problem]\nresources.custom.licence = 1"))
    flags = "--methods=random", "--sizes=4", "--no-plots", "--address", cluster.address
    copy_empty_database(tmp_path / "out" / "mlflow.db")
    sweep = start("sweep", path, *flags, "--out", tmp_path / "out", variables=cluster.token)
    assert any("waits for such a node" in line for line in sweep.stderr)
    cluster.nodes.stdin.write("add\n")
    cluster.nodes.stdin.flush()
    finish(sweep)
    assert len(table(tmp_path / "out", "results")) == 4


def test_a_job_that_this_machine_cannot_hold_is_refused(experiment, tmp_path):
    path = experiment(SMALL.replace("[problem]", "[problem]\nresources.memory = 1e6"))
    refusal = call("sweep", path, "--out", tmp_path / "out", status=2).stderr
    assert "the problem, which needs 1 CPU and 1,000,000.00 GB of memory" in refusal


def test_results_may_not_go_where_ray_deletes_them(experiment, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")  # as in a submitted job
    (working := tmp_path / "working_dir_files" / "_ray_pkg_0").mkdir(parents=True)
    assert "absolute path" in call("sweep", experiment(), cwd=working, status=2).stderr


def test_an_address_where_no_ray_answers_is_refused(experiment, tmp_path, monkeypatch):
    def refusal(port):
        flags = "--address", f"127.0.0.1:{port}", "--out", tmp_path / "out"
        return call("sweep", experiment(), *flags, status=2).stderr

    monkeypatch.setenv("RAY_AUTH_TOKEN", "0")
    assert all("no Ray cluster answers" in refusal(port) for port in (free_port(), "x"))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "Failed to connect" in refusal(silent.getsockname()[1])
