"""EMPIRE counts the rows of its own files, so the reader must not have moved them."""

import pytest

from methods import InputError
from runner.files.exports import FORMATS, ExportSettings
from runner.files.reading.options import ReadOptions
from runner.files.reading.table import read_data
from tests.runner.exports.selections import WEATHER, chosen, exported

YEAR = WEATHER.loc["2001"].iloc[:, :1]
DAYS = chosen(["2001-01-03", "2001-04-02", "2001-07-01", "2001-10-01"], seasons="quarters")


def key(folder, *frames):
    paths = [folder / f"{name}.csv" for name in "ab"[: len(frames)]]
    for path, frame in zip(paths, frames, strict=True):
        frame.to_csv(path)
    return exported("empire", DAYS, read_data(paths, ReadOptions()).frame, investment_periods=1)


def test_files_in_order_give_their_offsets(tmp_path):
    assert list(key(tmp_path, YEAR, YEAR)["Hour"]) == [48, 24, 0, 0, 0]


@pytest.mark.parametrize(
    ("frames", "name"),
    [([YEAR[::-1]], "a.csv"), ([YEAR, YEAR[::-1]], "b.csv"), ([YEAR[:99], YEAR[99:]], "b.csv")],
)
def test_a_file_whose_rows_were_moved_is_named(tmp_path, frames, name):
    with pytest.raises(InputError, match=f"{name} were moved"):
        key(tmp_path, *frames)


@pytest.mark.parametrize(
    "options", [{"step": "1h"}, {"start": "2001-01-01", "step": "1h"}, {"times_are_ends": True}]
)
def test_options_that_move_rows_are_refused(options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}` could move"):
        FORMATS["empire"].check(ExportSettings(investment_periods=1), ReadOptions(**options))
