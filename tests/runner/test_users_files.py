"""A sweep replaces and deletes only what a sweep wrote."""

import json
import shutil

import pytest

from experiments.datasets.returns import generate_returns
from methods import InputError, SelectionWarning
from runner import load_results
from tests.runner.commands import call, computed

GRID = {"sizes": [3], "methods": ["random"], "problem": {"risk_weight": 0.5}}
GRID |= {"data": generate_returns(30, 5)}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")
    return {folder / name: f"my {name}".encode() for name in names}


@pytest.mark.parametrize(
    "name",
    [
        *("results.csv", "sets.csv", "cases.csv", "report.html", "ranking.tex", "verdict.txt"),
        *("store/sets.jsonl", "store/settings.json", "store/lock"),
    ],
)
def test_a_file_of_the_users_that_is_in_the_way_stops_the_sweep_untouched(tmp_path, name):
    mine = put(tmp_path, name, "figures/error-bars.png")
    with pytest.raises(InputError, match=name.partition("/")[0]):
        computed(GRID, tmp_path)
    assert contents(tmp_path) == mine


@pytest.mark.parametrize("command", [["sweep"], ["regress", "--update"]])
def test_a_command_names_the_files_in_the_way(experiment, tmp_path, command):
    mine = put(tmp_path / "paper", "results.csv", "report.html")
    said = call(*command, experiment(), "--out", tmp_path / "paper", status=2).stderr
    assert "results.csv, report.html" in said
    assert contents(tmp_path / "paper") == mine


def test_regress_leaves_the_folder_of_a_sweep_alone(experiment, tmp_path):
    before = contents(computed(GRID, tmp_path / "out").folder)
    call("regress", experiment(), "--update", "--out", tmp_path / "out", status=2)
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("listed", [True, False])
def test_a_new_grid_removes_the_old_figures_and_none_of_the_users(swept, tmp_path, listed):
    out = shutil.copytree(swept[0], tmp_path / "out")
    assert list(out.glob("figures/*"))
    if not listed:
        (out / ".sweep-outputs.json").unlink()
    figures = "figures/mine.png", "figures/error-bars.png", "figures/ranks-2.svg"
    mine = put(out, *figures, f"selections/{'a' * 20}.json", "steps.csv", "notes.txt")
    computed(GRID, out)  # which draws no figure
    assert mine.items() <= contents(out).items()
    assert set(out.glob("figures/*")) == {out / name for name in figures}


def test_an_output_that_the_user_has_edited_is_kept(swept, tmp_path):
    out = shutil.copytree(swept[0], tmp_path / "out")
    figure = put(out, "figures/error-overview.png")
    for number in (1, 2):
        (out / "results.csv").write_text(f"edit {number}")
        with pytest.warns(SelectionWarning, match=f"kept as results.edited-{number}.csv"):
            computed(GRID, out)
    assert [(out / f"results.edited-{n}.csv").read_text() for n in (1, 2)] == ["edit 1", "edit 2"]
    assert figure.items() <= contents(out).items()
    assert len(load_results(out).results) == 1


def test_a_figure_of_the_users_under_one_of_our_names_is_kept(experiment, tmp_path):
    mine = put(tmp_path / "out", "figures/error-overview.png")
    flags = "--methods=random", "--sizes=4", "--in-process", "--no-track-sets"
    said = call("sweep", experiment(), *flags, "--out", tmp_path / "out").stderr
    assert "error-overview.png is not replaced" in said
    assert mine.items() <= contents(tmp_path / "out").items()
    assert (tmp_path / "out/figures/error-overview.svg").is_file()


def test_the_list_of_a_folder_reaches_no_file_outside_it(tmp_path):
    out = computed(GRID, tmp_path / "out").folder
    outside = shutil.copy(out / "sets.csv", tmp_path / "mine.csv")
    listed = json.loads((manifest := out / ".sweep-outputs.json").read_text())
    manifest.write_text(
        json.dumps(listed | dict.fromkeys(["../mine.csv", str(outside)], listed["sets.csv"]))
    )
    computed(GRID, out)
    assert outside.exists()
