"""What users wrote and stored with the release ce72bc1 keeps working.

That release wrote the files beside this one, from generated data. Never write them again.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from methods import PeriodSelection
from runner import load_results
from tests.released import interface
from tests.runner.commands import call, run, runs, stored, table

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())


@pytest.fixture(params=["rows", "periods"])
def folder(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / request.param)


def test_a_result_folder_resumes_with_nothing_recomputed_and_no_run_duplicated(folder):
    shutil.unpack_archive(folder / "out.tar.xz", folder)
    out, names = folder / "out", ("sets", "scenarios", "results", "decisions")
    records, tables = stored(out), [table(out, name) for name in names]
    run_ids = sorted(each.info.run_id for each in runs(out))
    call("sweep", "experiment.toml", "--out", "out", cwd=folder)
    assert stored(out) == records
    assert sorted(each.info.run_id for each in runs(out)) == run_ids
    for name, before in zip(names, tables, strict=True):
        pd.testing.assert_frame_equal(table(out, name)[before.columns], before, check_exact=True)


def test_a_result_folder_loads_as_it_is(folder):
    shutil.unpack_archive(folder / "out.tar.xz", folder)
    done, results = load_results(folder / "out"), table(folder / "out", "results")
    assert list(done.results["out_of_sample"]) == pytest.approx(list(results["out_of_sample"]))
    medians = results.groupby("series")["discretization_error"].median()
    assert dict(done.ranking[["series", "median_error"]].values) == pytest.approx(dict(medians))
    assert set(done.cases["fold"]) == {0}


def test_a_baseline_still_passes(folder):
    flag = "--cpus=1" if folder.name == "rows" else "--in-process"  # one of them tries Ray
    printed = call("regress", "experiment.toml", flag, cwd=folder, figures=False).stdout
    assert "Verdict: pass" in printed


def test_a_saved_selection_gives_the_same_lines_and_is_saved_alike():
    folder = HERE / "periods"
    applied = run("select", "generated.csv", "--apply", "selection.json", cwd=folder)
    assert applied.stdout == (folder / "selected.csv").read_text()
    saved = (folder / "selection.json").read_text()
    assert json.loads(PeriodSelection.from_json(saved).to_json()) == json.loads(saved)


@pytest.mark.parametrize("name", RELEASED["callables"])
def test_a_released_call_still_fits(name):
    def positional(parameters):
        return [each for each in parameters if each[1].startswith("POSITIONAL")]

    before, now = RELEASED["callables"][name] or [], interface.callables()[name] or []
    assert positional(now)[: len(positional(before))] == positional(before)
    assert all(each in now for each in before)
    assert all(each[2] is not None for each in now if each not in before)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_keep_their_defaults(command):
    assert RELEASED["flags"][command].items() <= interface.flags(command).items()


@pytest.mark.parametrize("method", RELEASED["options"])
def test_released_options_keep_their_defaults(method):
    assert RELEASED["options"][method].items() <= interface.options()[method].items()
