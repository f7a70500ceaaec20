"""EMPIRE counts the rows of its own files, so the reader must not have moved them."""

from io import StringIO

import pandas as pd
import pytest

from tests.runner.commands import call
from tests.runner.exports.selections import WEATHER, chosen

YEAR = WEATHER.loc["2001"].iloc[:, :1]
DAYS = chosen(["2001-01-03", "2001-04-02", "2001-07-01", "2001-10-01"], seasons="quarters")


def write_key(folder, frames, *flags, status=0):
    names = [f"{name}.csv" for name in "ab"[: len(frames)]]
    for name, frame in zip(names, frames, strict=True):
        frame.to_csv(folder / name)
    (folder / "days.json").write_text(DAYS.to_json())
    flags = "--apply=days.json", "--format=empire", "--investment-periods=1", *flags
    return call("select", *names, *flags, status=status, cwd=folder)


def test_files_in_order_give_their_offsets(tmp_path):
    key = pd.read_csv(StringIO(write_key(tmp_path, [YEAR, YEAR]).stdout))
    assert list(key["Hour"]) == [48, 24, 0, 0, 0]


@pytest.mark.parametrize(
    ("frames", "name"),
    [([YEAR[::-1]], "a.csv"), ([YEAR, YEAR[::-1]], "b.csv"), ([YEAR[:99], YEAR[99:]], "b.csv")],
)
def test_a_file_whose_rows_were_moved_is_named(tmp_path, frames, name):
    assert f"{name} were moved" in write_key(tmp_path, frames, status=2).stderr


@pytest.mark.parametrize("flags", ["--step 1h", "--start 2001-01-01 --step 1h", "--times-are-ends"])
def test_flags_that_move_rows_are_refused(tmp_path, flags):
    refusal = write_key(tmp_path, [YEAR[:9]], *flags.split(), status=2).stderr
    assert f"{flags.split()[0]} could move" in refusal
