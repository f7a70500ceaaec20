"""The reader as a library: `read_table`, and messages that name keywords."""

import ast
import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from methods import InputError
from runner.cli.terminal import as_flags
from runner.read.options import ReadOptions
from runner.read.table import read_table

ROOT = Path(__file__).parents[3]
FLAGS = {"--" + name.replace("_", "-") for name in ReadOptions.model_fields}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("date,w,x\n2024-01-14,1,5\n2024-01-13,3,7\n")
    return path


def test_no_string_in_the_reader_names_a_flag():
    sources = list((ROOT / "runner" / "read").rglob("*.py"))
    assert sources
    assert not [
        (source.name, node.value)
        for source in sources
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and re.search("--[a-z]", str(node.value))
    ]


@pytest.mark.parametrize("name", ["area", "Vol.", 'the "area"', "a\\b", "it's `å`", "a,b"])
def test_advice_can_be_followed_as_a_keyword_and_as_a_flag(read, name):
    days = ["2024-01-13", "2024-01-13", "2024-01-14", "2024-01-14"]
    text = pd.DataFrame({"date": days, name: list("NSNS"), "x": [1, 2, 3, 4]}).to_csv(index=False)
    with pytest.raises(InputError) as caught:
        read(text)
    value = ast.literal_eval(re.search("`series_column=(.*?)`", str(caught.value))[1])
    assert read(text, series_column=value).frame.to_dict("list") == {"N": [1, 3], "S": [2, 4]}
    flag = re.search(r"pass (.*)\. To pool", as_flags(caught.value, FLAGS))[1]
    assert shlex.split(flag) == ["--series-column", name, "and", "--value-column", "x"]


def test_a_file_is_read_silently_with_its_summary(path, capsys):
    frame = read_table(str(path))
    assert frame.to_dict("list") == {"w": [3, 1], "x": [7, 5]}
    assert frame.attrs["summary"].startswith("Read 2 rows of 2 columns")
    assert capsys.readouterr() == ("", "")


def test_weights_are_the_last_column(path):
    frame = read_table(path, weight_column="w", percent=True)
    assert list(frame.to_dict("list").items()) == [("x", [0.07, 0.05]), ("w", [3, 1])]


def test_files_in_the_home_folder_are_joined_with_their_gaps(path, monkeypatch):
    monkeypatch.setenv("HOME", str(path.parent))
    path.with_name("b.csv").write_text("date,x\n2024-01-14,2\n")
    frame = read_table([path, "~/b.csv"], keep_gaps=True)
    np.testing.assert_array_equal(frame["b/x"], [np.nan, 2])


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ("a.csv", {"price": True}, 'Did you mean "prices"'),
        ("a.csv", {"horizon": 2}, "`horizon` needs `prices=True`"),
        ("~absent.csv", {}, "cannot read ~absent.csv"),
        ([], {}, "at least one file"),
        (pd.DataFrame({"x": [1]}), {}, "not DataFrame"),
    ],
)
def test_a_wrong_argument_is_named(files, options, message):
    with pytest.raises(InputError, match=message):
        read_table(files, **options)


def test_the_docstring_lists_every_option_and_its_example_runs():
    for name, field in ReadOptions.model_fields.items():
        assert re.search(rf"\n    {name}\b.*: {re.escape(field.description)}", read_table.__doc__)
    (example,) = doctest.DocTestFinder().find(read_table)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 4)


def test_the_options_load_no_numerical_library():
    code = "import sys, runner.read.options; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
