"""What users wrote and stored with the release ce72bc1 keeps working.

That release wrote the files beside this one, from generated data. Never write them again.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from runner import load_results
from tests.runner.commands import call, run, runs, stored, table

HERE = Path(__file__).parent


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


def test_a_saved_selection_gives_the_same_lines():
    folder = HERE / "periods"
    applied = run("select", "generated.csv", "--apply", "selection.json", cwd=folder)
    assert applied.stdout == (folder / "selected.csv").read_text()
