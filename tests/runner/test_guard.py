"""Nothing that a user writes can hang the driver, crash it, or keep it from stopping."""

import os
import signal

import psutil
import pytest

from methods import InputError
from runner import run_sweep
from runner.execute.executors import is_timeout
from runner.plan.plan import make_plan
from tests.runner.commands import (
    alive,
    busy_workers,
    descendants,
    finish,
    run,
    start,
    table,
    wait_for,
)
from tests.runner.forecast import RETURNS, Forecast, latest
from tests.runner.shortcuts import copy_empty_database

MODEL = """
import ctypes, os, pathlib
from methods import Outcomes, SeparableProblem, Solution
{on_import}
class Model(SeparableProblem):
    sense = "min"
    def solve(self, scenarios):
        return Solution({{"x": scenarios.values[0, 0]}}, 0)
    def outcomes(self, decision, rows):
        return Outcomes(abs(rows.values[:, 0] - decision["x"]))
    def check(self, rows):
        {on_check}
    def plot(self, results, optima, title):
        {on_plot}
"""
STUCK = "pathlib.Path(__file__).with_name('stuck').touch(); ctypes.PyDLL(None).sleep(1000)"
PRINTS = "print('noise'); os.write(1, b'noise'); ctypes.CDLL(None).puts(b'noise')"


@pytest.fixture
def model(experiment, tmp_path):
    def write(**lines):
        lines = {"on_import": "", "on_check": "pass", "on_plot": "pass"} | lines
        (tmp_path / "model.py").write_text(MODEL.format(**lines))
        text = "sizes = [2]\ndata = 'returns.csv'\nproblem = 'model.py:Model'\nmethods = ['random']"
        return experiment(text)

    return write


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ({"on_import": STUCK}, "loading your code did not end within 1 s"),
        ({"on_check": "ctypes.string_at(0)"}, r"checking your problem crashed .*Segmentation"),
        ({"on_check": "os._exit(3)"}, "status 3"),
        ({"on_check": "raise KeyboardInterrupt"}, "KeyboardInterrupt"),
    ],
)
def test_a_hang_or_crash_in_planning_is_one_line(model, tmp_path, lines, message):
    before = set(psutil.Process().children())
    with pytest.raises(InputError, match=message):
        run_sweep(model(**lines), out=tmp_path / "out", job_timeout=1)
    assert set(psutil.Process().children()) <= before


def test_a_models_prints_are_no_output(model, tmp_path):
    path = model(on_import=PRINTS, on_check=PRINTS)
    assert "noise" not in run("sweep", path, "--dry-run", cwd=tmp_path).stdout
    flags = "--size", 2, "--problem", "model.py:Model", "--method", "random"
    printed = run("select", "returns.csv", *flags, cwd=tmp_path)
    assert ("noise" in printed.stdout, printed.stderr.count("noise")) == (False, 6)


def test_sigterm_stops_a_stuck_check(model, tmp_path):
    sweep = start("sweep", model(on_check=STUCK), "--dry-run")
    wait_for((tmp_path / "stuck").exists)
    children = descendants(sweep)
    sweep.terminate()
    finish(sweep, 128 + signal.SIGTERM)
    assert not alive(children)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
@pytest.mark.slow
def test_an_awkward_machine_and_a_plot_that_crashes_cost_only_the_figure(model, tmp_path):
    """A long TMPDIR, one allowed CPU, a Latin-1 terminal, and a module that hides one of ours."""
    (scratch := tmp_path / ("t" * 60)).mkdir()
    (tmp_path / "methods.py").touch()
    path = model(on_plot="os._exit(1)")
    path.write_text(path.read_text().replace("['random']", "{'随机' = 'random'}"))
    copy_empty_database(tmp_path / "results/small/mlflow.db")
    sweep = start(
        "sweep",
        *(path, "--no-plots", "--seeds", 30),
        cwd=tmp_path,
        variables={"TMPDIR": str(scratch), "PYTHONIOENCODING": "latin-1", "PYTHONSAFEPATH": "1"},
        preexec_fn=lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}),
    )
    (worker, *_) = wait_for(lambda: busy_workers(descendants(sweep)))
    assert "CPU,1," in " ".join(worker.parent().cmdline())
    printed = finish(sweep)
    assert "lacks the problem's own figure" in printed.stderr
    assert r"\u968f\u673a" in printed.stdout
    assert "随机" in (tmp_path / "results/small/report.html").read_text()
    assert set(table(tmp_path / "results/small", "sets")["status"]) == {"ok"}


def test_objects_have_the_same_ids_in_the_guard_as_in_this_process():
    experiment = {"sizes": [2], "methods": [latest], "data": RETURNS, "problem": Forecast(2)}
    here, there = (make_plan(experiment, in_process=each) for each in (True, False))
    assert (here.sets[0].id, here.variants[0].id) == (there.sets[0].id, there.variants[0].id)


@pytest.mark.parametrize(
    ("elapsed", "reason", "timeout"),
    [
        (45.2, "WorkerCrashedError", True),
        (9, "WorkerCrashedError", False),
        (52, "NodeDiedError", False),
        (80, "WorkerCrashedError", False),
    ],
)
def test_a_node_that_vanished_is_not_a_timeout(elapsed, reason, timeout):
    assert is_timeout(elapsed, 45, reason) == timeout


def test_a_closed_standard_output_is_one_line(experiment):
    data = experiment().with_name("returns.csv")
    closed = run("select", data, "--size", 2, status=1, preexec_fn=lambda: os.close(1))
    assert "standard output is closed" in closed.stderr
