"""Counters, clocks, gaps and stacks: what the reader may and may not do to rows."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from methods import InputError


def table(index, heading="time", **columns):
    """A CSV text of `columns`, or of x = 0.5, 1.5, and so on."""
    columns = columns or {"x": np.arange(len(index)) + 0.5}
    return pd.DataFrame(columns, index).to_csv(index_label=heading)


def times(count, step="h", start="2031-01-06", **more):
    return pd.date_range(start, periods=count, freq=step, **more)


def holed(count, gap):
    values = np.arange(count) + 100.5
    values[gap] = np.nan
    return values


@pytest.mark.parametrize("heading", ["Time_Index", "t", "Nr.", ""])
@pytest.mark.parametrize("numbers", [range(6), range(4001, 4007), range(6, 0, -1)])
def test_a_row_counter_is_no_series(read, heading, numbers):
    x = [3.5, 1, 4, 1, 5, 9]
    undated = read(table(numbers, heading, x=x)).frame
    assert (list(undated), list(undated.index)) == (["x"], list(map(str, numbers)))
    assert list(read(table(times(6), x=x, **{heading: numbers})).frame) == ["x"]


@pytest.mark.parametrize("cell", ["", "NA", "?!"])
def test_a_counter_with_a_bad_cell_is_no_series(read, cell):
    assert list(read(table([*range(20), cell, *range(21, 40)], "n")).frame) == ["x"]


def test_a_counter_is_data_when_it_is_asked_for(read):
    assert list(read(table(range(6), "n"), columns="n,x").frame) == ["n", "x"]


def test_labels_that_repeat_give_way_to_positions(read):
    assert list(read(table(list("AAA"), "area")).frame.index) == [0, 1, 2]


def test_a_clock_follows_the_counter_and_the_zone(read):
    text = table([1, 2, 3, 5], "step")
    frame = read(text, start=date(2031, 3, 30), step="1h", time_zone="Europe/Oslo").frame
    assert list(frame.index.hour) == [0, 1, 3, 5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table(times(4)), {"start": "2031-01-01", "step": "1h"}, "times of its own"),
        (table(times(4)), {"step": "hourly"}, "`step` must be"),
        (table(times(4, "MS")), {"times_are_ends": True}, "at most a week"),
    ],
)
def test_a_clock_that_cannot_apply_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize("step", ["1h", "1d"])
@pytest.mark.parametrize("start", ["2031-03-29", "2031-10-25"])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_resampling_agrees_with_pandas_across_clock_changes(read, step, start, zone):
    end = pd.Timestamp(start) + pd.Timedelta(days=3)
    index = pd.date_range(start, end, freq="15min", tz="Europe/Oslo", inclusive="left")
    right = pd.Series(np.arange(len(index)) + 0.5, index).resample(step.replace("d", "D")).mean()
    frame = read(table(index), step=step, time_zone=zone).frame
    assert list(frame.index) == list(right.index)
    assert list(frame["x"]) == pytest.approx(list(right))


def test_a_step_that_is_partly_absent_is_missing(read):
    frame = read(table(times(17, "15min").delete([0, 9])), step="1h", keep_gaps=True).frame
    np.testing.assert_array_equal(frame["x"], [np.nan, 5, np.nan, 12, np.nan])


def test_prices_are_resampled_to_the_last(read):
    text = table(pd.bdate_range("2031-01-06", periods=10), x=[3, 1, 4, 1, 5, 9, 2, 6, 5, 10])
    assert list(read(text, step="week", prices=True).frame["x"]) == [1]


@pytest.mark.parametrize("parts", [[1, 2, 3, 4], [0, 15, 30, 45], [15, 30, 45, 60]])
@pytest.mark.parametrize("names", [["Hour", "Interval"], ["Interval", "Hour"], ["Hour", "Minute"]])
def test_time_may_stand_in_three_columns(read, parts, names):
    columns = {"Hour": np.repeat(range(1, 25), 4), "Interval": parts * 24, "Minute": parts * 24}
    text = table(["2031-01-06"] * 96, "Date", **{n: columns[n] for n in names}, x=[0.5] * 96)
    frame = read(text).frame
    assert (list(frame.index), list(frame)) == (list(times(96, "15min")), ["x"])


@pytest.mark.parametrize("marks", [("a.m.", "p.m."), ("AM", "PM"), ("a. m.", "p. m.")])
def test_hours_ending_are_dated_at_their_starts_once(read, marks):
    ends = times(25)[1:]
    text = table([f"{t:%Y-%m-%d %I} {marks[t.hour > 11]} PDT" for t in ends], "Hour Ending")
    for told in None, True:
        assert list(read(text, times_are_ends=told).frame.index) == list(times(24))


def test_a_midnight_that_ends_its_day_stays_last(read):
    text = table([f"2031-01-{day} {hour % 24:02}:00" for day in (13, 14) for hour in range(1, 25)])
    frame = read(text, times_are_ends=True).frame
    assert list(frame.index) == list(times(48, start="2031-01-13"))
    assert frame["x"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("day", "numbers"),
    [
        ("2031-03-30", range(1, 47)),
        ("2031-10-26", range(1, 51)),
        ("2031-03-30", [1, *range(3, 25)]),
    ],
)
def test_numbered_steps_fill_the_day_on_which_clocks_change(read, day, numbers):
    text = table([day] * len(numbers), "date", period=numbers, x=[0.5] * len(numbers))
    right = times(len(numbers), "h" if len(numbers) < 24 else "30min", day, tz="Europe/London")
    assert list(read(text, time_zone="Europe/London").frame.index) == list(right)


@pytest.mark.parametrize(
    ("day", "gap", "count"),
    [
        ("2031-03-30", 2, 23),
        ("2031-03-09", 2, 23),
        ("2031-03-23", 2, 24),
        ("2031-03-30", [2, 3], 24),
    ],
)
def test_only_the_hour_that_clocks_skip_is_left_out_for_being_empty(read, day, gap, count):
    assert (
        len(read(table(times(24, start=day), x=holed(24, gap)), incomplete="fill").frame) == count
    )


@pytest.mark.parametrize(("step", "most"), [("h", 6), ("5min", 12), ("B", 5), ("MS", 3)])
def test_a_long_gap_is_not_filled(read, step, most):
    for missing, count in (most, 40), (most + 1, 39 - most):
        text = table(times(40, step), x=holed(40, slice(9, 9 + missing)))
        assert len(read(text, incomplete="fill").frame) == count


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("incomplete", ["drop", "fill", None])
def test_no_return_spans_a_long_gap(read, horizon, incomplete):
    prices = pd.Series(holed(40, slice(10, 25)), times(40, "B"))
    prices = prices if incomplete else prices.dropna()
    found = read(table(prices.index, x=prices), prices=True, horizon=horizon, incomplete=incomplete)
    assert len(found.frame) == 25 - 2 * horizon
    assert found.frame["x"].max() < horizon / 100
    assert "across long gaps" in found.summary


def test_a_holiday_is_no_gap(read):
    text = table(times(20, "B"), x=holed(20, slice(4, 7)))
    assert len(read(text, prices=True, incomplete="drop").frame) == 16


@pytest.mark.parametrize("overlap", [0, 1])
def test_files_that_continue_one_another_are_stacked_and_then_joined(read, overlap):
    index, x = times(20), holed(20, [])
    parts = table(index[10:], x=x[10:]), table(index[: 10 + overlap], x=x[: 10 + overlap])
    assert read(*parts).frame.to_dict("list") == {"x": list(x)}
    assert read(*parts, table(index, y=x)).frame.to_dict("list") == {"b/x": list(x), "c/y": list(x)}


def test_a_stack_names_the_file_at_fault(read):
    index = times(20)
    with pytest.raises(InputError, match=r"b\.csv, line 4"):
        read(table(index[:10]), table(index[10:], x=holed(10, 2)))
    with pytest.raises(InputError, match=r"b\.csv continues .*a\.csv, but has other values"):
        read(table(index[:10]), table(index[9:]))


def test_a_typical_year_keeps_its_months_in_order(read):
    index = times(31, "D", "2019-01-01").append(times(28, "D", "2005-02-01"))
    assert list(read(table(index)).frame.index) == list(times(59, "D", "2019-01-01"))


@pytest.mark.parametrize("start", [b"\x89HDF\r\n\x1a\n", b"CDF\x01"])
def test_netcdf_is_named(read, start):
    with pytest.raises(InputError, match="NetCDF"):
        read(start + bytes(20))


def test_a_clock_keeps_the_series_of_a_long_file_in_step(read):
    text = table([1, 2, 3, 2, 3], "step", site=list("AAABB"), x=[1.5, 2.5, 3.5, 20.5, 30.5])
    frame = read(text, series_column="site", start="2031-01-06", step="1h", keep_gaps=True).frame
    np.testing.assert_array_equal(frame, [[1.5, np.nan], [2.5, 20.5], [3.5, 30.5]])


@pytest.mark.parametrize("start", ["2031-03-29", "2031-10-25"])
def test_a_daily_clock_stays_at_midnight_when_the_clocks_change(read, start):
    frame = read(table(range(4), "step"), start=start, step="1d", time_zone="Europe/Oslo").frame
    assert list(frame.index) == list(times(4, "D", start, tz="Europe/Oslo"))


def test_rows_that_would_straddle_two_steps_are_not_averaged(read):
    text = table(times(12, "10min"))
    with pytest.raises(InputError, match=r'10min, which do not divide 15min.*`step="30min"`'):
        read(text, step="15min")
    assert list(read(text, step="30min").frame["x"]) == pytest.approx([1.5, 4.5, 7.5, 10.5])


@pytest.mark.parametrize("date", [{"Date": "2031-01-06"}, {"Year": 2031, "Month": 1, "Day": 6}])
def test_minutes_up_to_60_are_dated_at_their_starts_once(read, date):
    clock = {"Hour": np.repeat(range(24), 4), "Minute": [15, 30, 45, 60] * 24}
    text = pd.DataFrame(date | clock | {"x": 0.5}).to_csv(index=False)
    assert list(read(text, times_are_ends=True).frame.index) == list(times(96, "15min"))
