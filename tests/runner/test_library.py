"""Sweeps from Python, with the user's own objects."""

import json
import os
import subprocess
import sys
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel

from evaluation import load_problem
from experiments.datasets.weather import generate_weather
from methods import (
    ChronologicalProblem,
    Evaluation,
    InputError,
    SelectionWarning,
    Solution,
    select,
    select_periods,
)
from runner import load_results, run_sweep
from tests.runner.commands import (
    ROOT,
    assert_same_tables,
    call,
    computed,
    finish,
    runs,
    start,
    stored,
    wait_for,
)
from tests.runner.forecast import RETURNS, Forecast, latest
from tests.runner.shortcuts import copy_empty_database


def test_one_call_backtests_objects_on_two_data_sets_and_leaves_the_host_alone(tmp_path, capfd):
    def broken(data, size):
        return 1 / 0

    data, variables = {"=a": RETURNS, "NA": 2 * RETURNS[:45]}, dict(os.environ)
    experiment = {"sizes": [3], "problem": Forecast(), "methods": ["swap", latest, broken]}
    with pytest.warns(SelectionWarning, match=r"4 jobs failed.* broken, .*, line \d+: Zero"):
        done = run_sweep(experiment, data, tmp_path, folds=2, cpus=1)
    assert (os.environ, capfd.readouterr()) == (variables, ("", ""))

    row = done.results.query("dataset == 'NA' and fold == 1 and series == 'latest'").iloc[0]
    values = data["NA"].iloc[:, 0]
    assert row["out_of_sample"] == pytest.approx(((values[30:] - values[27:30].mean()) ** 2).mean())
    assert row["optimum"] == pytest.approx(values[30:].var(ddof=0))
    assert list(done.cases["dataset"]) == ["=a", "=a", "NA", "NA"]
    assert done.ranking["series"].iloc[-1] == "broken"
    assert done.results.equals(load_results(tmp_path).results)
    tags = {each.info.run_id: each.data.tags for each in runs(tmp_path, "tags.kind = 'set'")}
    logged = [(tags[run]["dataset"], int(tags[run]["fold"])) for run in done.sets["run_id"]]
    assert logged == list(zip(done.sets["dataset"], done.sets["fold"], strict=True))
    assert "each of 2 folds" in (tmp_path / "report.html").read_text()


def test_a_users_method_gives_one_set_in_the_library_the_command_and_a_sweep(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def lowest(data, size, column):\n    return data[column].to_numpy().argsort()[:size]\n"
    )
    RETURNS.to_csv(tmp_path / "returns.csv")
    method, column = f"{tmp_path}/mine.py:lowest", RETURNS.columns[1]
    right = sorted(RETURNS.nsmallest(3, column).index)
    assert select(RETURNS, 3, method, column=column).labels == right
    flags = "--size", 3, "--method", method, "--option", f"column={column}"
    printed = call("select", tmp_path / "returns.csv", *flags).stdout
    assert list(pd.read_csv(StringIO(printed))["scenario"]) == right
    experiment = {"sizes": [3], "methods": {"mine": {"method": method, "column": column}}}
    assert list(computed(experiment, tmp_path, data=RETURNS).scenarios["scenario"]) == right
    days = select_periods(generate_weather(4), 2, lambda data, size: [0, 3])
    assert [start.day for start in days.labels] == [1, 4]


def test_loaded_problems_are_the_ones_that_their_name_gives(tmp_path):
    experiment = {"sizes": [3], "methods": ["random"], "data": RETURNS}
    by_name = computed(experiment, tmp_path, parameters={"cap": [0.3, 0.5], "risk_weight": 0})
    before, problems = stored(tmp_path), load_problem("portfolio", cap=[0.3, 0.5], risk_weight=0)
    assert computed(experiment, tmp_path, problem=problems).results.equals(by_name.results)
    assert stored(tmp_path) == before
    results = computed(experiment, tmp_path, problem=[Forecast(), Forecast(3)]).results
    assert results["optimum"][1] == pytest.approx(3 * results["optimum"][0])
    assert list(results["variant"]) == [0, 1]


SCRIPT = """
import numpy as np
from runner.plan.plan import make_plan
from tests.runner.forecast import RETURNS, Forecast
WORDS, OFFSETS = {"a", "b", "c"}, np.zeros(5000, dtype=int)
def first(count): return range(OFFSETS[2500], OFFSETS[2500] + count)
def mine(data, size): return first(size) if "a" in WORDS else None
class Mine(Forecast):
    sense = "min"
plan = make_plan({"sizes": [2], "methods": [mine]}, data=RETURNS, problem=Mine(2))
print(plan.sets[0].id, plan.variants[0].id)
"""


def test_an_objects_id_is_the_same_in_a_new_process_until_what_it_uses_changes():
    here = SCRIPT.replace("data=RETURNS", "data=RETURNS, in_process=True")
    code = f"for text in {[SCRIPT, '# moved' + here]!r}: exec(text, {{'__name__': '__main__'}})"
    edits = [("def first", "OFFSETS[2500] = 1\ndef first"), ("+ count", "+ 1 * count")]
    edits += [("Mine(2)", "Mine(3)"), ('"min"', '"max"')]
    edited = [here, *(here.replace(*edit) for edit in edits)]
    more = f"for text in {edited!r}: exec(text, {{'__name__': '__main__'}})"
    first, second = (
        subprocess.check_output([sys.executable, "-c", each], cwd=ROOT, text=True).splitlines()
        for each in (code, more)
    )
    assert first[0] == first[1] == second[0]
    same = [list(map(str.__eq__, line.split(), first[0].split())) for line in second[1:]]
    assert same == [[False, True]] * 2 + [[True, False]] * 2


class Tank(ChronologicalProblem):
    """Size a tank for the largest running total of the load's deviations, or pay for the rest."""

    sense = "min"

    def __init__(self, days):
        self.days = days

    def solve(self, scenarios):
        assert scenarios.durations.tolist() == [6] * 4
        assert list(scenarios.times) == list(pd.to_datetime(list(scenarios.labels)))
        size = self.levels(scenarios, scenarios.values[scenarios.assignment]).max()
        return Solution({"size": size}, size)

    def evaluate(self, decision, rows):
        assert list(rows.times) == list(pd.date_range("2001-01-01", periods=self.days))
        overflow = (self.levels(rows, rows.values).max(axis=1) - decision["size"]).clip(min=0)
        costs = decision["size"] + 100 * overflow
        return Evaluation(rows.weights @ costs, costs)

    def levels(self, rows, values):
        return np.abs((values[..., 0] - rows.means[0]).cumsum().reshape(self.days, -1))


def test_a_chronological_problem_gets_the_assignment_and_is_judged_on_the_true_sequence(tmp_path):
    weather = generate_weather(20)[::6]
    experiment = {"sizes": [4, 20], "methods": ["fast-forward", "problem-driven"]}
    done = computed(experiment, tmp_path, data=weather, period="day", problem=Tank(20))
    assert set(done.sets["status"]) == {"ok"}
    load, played = weather["load"], select_periods(weather, 4, "fast-forward").assignment
    sequence = np.concatenate([load[str(day.date())] for day in played])
    assert done.results["in_sample"][0] == pytest.approx(
        abs((sequence - load.mean()).cumsum()).max()
    )
    assert done.results["optimum"][0] == pytest.approx(abs((load - load.mean()).cumsum()).max())
    assert list(done.results.query("size == 20")["discretization_error"]) == [0, 0]
    chosen = select_periods(
        generate_weather(59)[::6],
        2,
        "problem-driven",
        problem=Tank(59),
        seasons="a=1;b=2",
        rounds=3,
    )
    assert chosen.seasons == ["a", "a", "b", "b"]
    assert list(chosen.assignment.dt.month) == list(chosen.assignment.index.month)


def test_in_process_gives_what_ray_does(experiment, swept, tmp_path):
    call("sweep", experiment(), "--in-process", "--out", tmp_path / "out", figures=False)
    assert_same_tables(tmp_path / "out", swept[0])


def test_a_debugger_stops_in_the_users_code_and_quitting_it_stops_the_sweep(experiment, tmp_path):
    (tmp_path / "mine.py").write_text("def pick(data, size):\n    breakpoint()\n    return [0]\n")
    path = experiment("sizes = [1]\ndata = 'returns.csv'\nmethods = ['mine.py:pick']")
    sweep = start("sweep", path, "--in-process", "--out", tmp_path / "out", stdin=subprocess.PIPE)
    sweep.stdin.write("p data.shape\nquit\n")
    assert "(Pdb) (80, 5)" in finish(sweep, status=130).stdout


def test_the_one_command_has_the_four_and_names_its_flags(tmp_path):
    def command(*arguments):
        program = Path(sys.executable).with_name("scenario-select")
        return subprocess.run([program, *arguments], capture_output=True, text=True, cwd=tmp_path)

    assert {"select", "sweep", "regress", "benchmark"} <= set(command("--help").stdout.split())
    assert "scenario-select sweep energy" in command("sweep", "--help").stdout
    assert "it needs --holdout or --folds" in command("sweep", "--gap", "2").stderr


SET_UP = """
import os, pathlib, signal, time, psutil, ray
from experiments.datasets.returns import generate_returns
from runner import offline, run_sweep

home = pathlib.Path("home").absolute()
home.mkdir()
os.environ.update(offline.private_home(home))
ray.init("local", num_cpus=1, resources=offline.NO_ACCELERATORS, include_dashboard=False)
kept = ray.put("the user's")

def slow(data, size):
    if pathlib.Path("begun").exists() and not pathlib.Path("stuck").exists():
        pathlib.Path("stuck").touch()
        time.sleep(600)
    pathlib.Path("begun").touch()
    return range(size)

def state():
    return dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

def sweep(*sizes):
    before = state()
    try:
        experiment = {"sizes": sizes, "methods": [slow], "track_sets": False, "plots": False}
        print(run_sweep(experiment, generate_returns(50, 5), "out", cpus=1).sets["status"].tolist())
    finally:
        assert state() == before, state()[1:]
        assert not [p for p in psutil.Process().children() if "-m runner." in " ".join(p.cmdline())]
"""


@pytest.mark.slow
def test_a_notebook_resumes_a_sweep_after_an_interrupt_and_beside_its_own_ray(tmp_path):
    copy_empty_database(tmp_path / "out" / "mlflow.db")
    kernel, notebook = start_new_kernel(cwd=str(tmp_path))

    def cell(code, meanwhile=lambda: None):
        request, shown = notebook.execute(code), []
        meanwhile()
        while True:
            message = notebook.get_iopub_msg(timeout=300)
            content = message["content"]
            if message["parent_header"].get("msg_id") == request:
                shown += [content[key] for key in ("text", "ename", "evalue") if key in content]
                if content.get("execution_state") == "idle":
                    return "".join(shown)

    def interrupt():
        wait_for(lambda: (tmp_path / "stuck").exists() and stored(tmp_path / "out")["sets"])
        kernel.interrupt_kernel()

    try:
        assert "Error" not in cell(SET_UP)
        assert cell("sweep(2, 4)", interrupt) == "KeyboardInterrupt"
        assert cell("sweep(2, 4)") == "['ok', 'ok']\n"
        assert (
            cell("print(ray.get(kept), ray.get(ray.remote(lambda: 7).remote()))")
            == "the user's 7\n"
        )
    finally:
        cell("ray.shutdown()")
        notebook.stop_channels()
        kernel.shutdown_kernel(now=True)
    records = [json.loads(line)["record"] for line in stored(tmp_path / "out")["sets"]]
    assert sorted(len(each["indices"]) for each in records) == [2, 4]


def test_a_folder_without_a_sweep_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no tables"):
        load_results(tmp_path)
