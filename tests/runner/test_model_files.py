"""A model of several files works from any folder, whatever its modules are called."""

import sys
from pathlib import Path

import pytest

from methods import SelectionWarning, select
from tests.runner.commands import call, computed, run, stored

MODEL = """
import importlib, pathlib, pickle, sys
import numpy as np, pandas as pd
from methods import NEAR, Outcomes, SeparableProblem, Solution
sys.path.insert(0, pathlib.Path(__file__).parent / "lib")
from shelved import SHELVED

FIXED = NEAR + SHELVED + importlib.import_module("sibling").ONE + pd.read_csv("costs.csv")["c"][0]
FIXED += float(np.loadtxt("plain.txt")) + pickle.load(open("thing.pkl", "rb")).size

class Model(SeparableProblem):
    sense = "min"

    def solve(self, scenarios):
        import lazy
        late = float(open(f"data/late-{len(scenarios)}.dat").read())
        return Solution({"x": scenarios.weights @ scenarios.values[:, 0]}, FIXED + lazy.LAZY + late)

    def outcomes(self, decision, rows):
        return Outcomes(FIXED + (rows.values[:, 0] - decision["x"]) ** 2)
"""
TOTAL = 255


def write_project(folder):
    """Each file adds another power of two to the model's value."""
    texts = {
        "evaluation.py": MODEL,
        "methods.py": "NEAR = 1",
        "lib/shelved.py": "SHELVED = 2",
        "sibling.py": "ONE = 4",
        "costs.csv": "c\n8",
        "plain.txt": "16",
        "things.py": "class Thing:\n    size = 32",
        "thing.pkl": "cthings\nThing\n)R.",
        "lazy.py": "LAZY = 64",
        "data/late-2.dat": "128",
        "data/late-3.dat": "128",
        "pick.py": "def pick(data, size):\n import skip\n return range(skip.N, skip.N + size)",
        "skip.py": "N = int(open('first').read())",
        "first": "1",
        "rows.csv": "a\n" + "\n".join(str(n * n % 17) for n in range(12)),
        "a.toml": "sizes = [2]\ndata = 'rows.csv'\nproblem = 'evaluation.py:Model'\n"
        "methods = ['pick.py:pick']",
    }
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "a.toml"


def test_files_are_found_beside_the_model_unless_the_working_folder_has_them(tmp_path, monkeypatch):
    path, out, before = write_project(tmp_path / "model"), tmp_path / "out", sys.path[:]
    monkeypatch.chdir(tmp_path)
    assert computed(path, out, optimum=False).results["in_sample"].tolist() == [TOTAL]
    assert (Path.cwd(), sys.path) == (tmp_path, before)
    assert not {"things", "sibling", "shelved"} & sys.modules.keys()
    records = stored(out)
    monkeypatch.chdir(path.parent)
    computed(path, out, optimum=False)
    assert stored(out) == records
    monkeypatch.chdir(tmp_path)
    Path("costs.csv").write_text("c\n0")
    Path("plain.txt").write_text("16")
    with pytest.warns(SelectionWarning, match="costs.csv is read from the working folder"):
        assert computed(path, out, optimum=False).results["in_sample"].tolist() == [TOTAL - 8]


def test_a_command_starts_in_a_folder_whose_modules_have_our_names(tmp_path):
    write_project(tmp_path)
    flags = "--size=2", "--problem=evaluation.py:Model", "--cpus=2"
    assert f"{TOTAL} on the scenarios" in run("select", "rows.csv", *flags, cwd=tmp_path).stderr


def test_the_library_loads_a_methods_file_anew_with_the_modules_beside_it(tmp_path):
    before = sys.path[:]
    for folder, first in ("a", 1), ("b", 2), ("b", 3):
        write_project(tmp_path / folder)
        (tmp_path / folder / "skip.py").write_text(f"N = {first}")
        chosen = select([[n] for n in range(6)], 2, f"{tmp_path / folder}/pick.py:pick")
        assert chosen.labels == [first, first + 1]
    assert (sys.path, "skip" in sys.modules) == (before, False)


def test_a_command_finds_the_files_beside_a_method(tmp_path):
    folder = write_project(tmp_path / "model").parent
    flags = "--size=2", f"--method={folder}/pick.py:pick"
    _, *lines = call("select", folder / "rows.csv", *flags).stdout.splitlines()
    assert [line.split(",")[0] for line in lines] == ["1", "2"]
