"""The commands take SMPS files, and `select` writes them."""

from shutil import copytree

import pandas as pd
import pytest

from evaluation import read_smps
from tests.runner.commands import ROOT, call


@pytest.fixture
def folder(tmp_path):
    return copytree(ROOT / "examples" / "smps", tmp_path / "smps")


def test_the_written_set_is_the_chosen_one_with_its_model(folder):
    for out in "chosen.csv", "sets/chosen.sto":
        done = call("select", "plants.sto", "--size=4", "--out", out, cwd=folder)
    table = pd.read_csv(folder / "chosen.csv", index_col=0)
    written = read_smps(folder / "sets" / "chosen.sto")
    assert written.weights == pytest.approx(table.pop("probability").to_numpy())
    assert written.data.equals(table)
    assert "by problem-driven" in done.stderr
    assert f"{written.problem.optimum(written.rows).value:.6g} on the scenarios" in done.stderr


def test_a_sample_is_announced(folder):
    done = call("select", "plants.sto", "--preview", "--sample=7", "--sample-seed=3", cwd=folder)
    assert "has 60 scenarios, of which 7 were drawn with seed 3" in done.stderr
    assert len(done.stdout.splitlines()) == 8


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("plants.sto --out plants.sto", "would overwrite the input"),
        ("plants.cor --out plants.sto", "would overwrite the input"),
        ("plants.sto --out other.sto", "other.cor belongs to another program"),
        ("plants.sto --prices", "is for reading a table"),
        ("plants.sto --period day", "cannot go with SMPS"),
        ("plants.sto table.csv", "cannot be joined"),
        ("table.csv --out new.sto", "only SMPS data can be written as SMPS"),
        ("table.csv --sample 2", "is for an SMPS file"),
    ],
)
def test_flags_that_do_not_fit_are_refused_and_no_file_changes(folder, flags, message):
    (folder / "other.cor").write_text("mine")
    (folder / "table.csv").write_text("a\n1.5\n4\n2\n")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert message in call("select", "--size=2", *flags.split(), cwd=folder, status=2).stderr
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
