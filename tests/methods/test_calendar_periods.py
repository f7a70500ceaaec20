"""Months and years, start hours, segments, and the periods that straddle two seasons."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from methods import InputError, PeriodSelection, select_periods
from tests.methods import plain

pytestmark = pytest.mark.filterwarnings("ignore::methods.errors.SelectionWarning")


def series(start="2019-01-01", end="2022-01-01", freq="6h", tz=None):
    times = pd.date_range(start, end, freq=freq, tz=tz, inclusive="left")
    return pd.DataFrame(np.random.default_rng(0).random((len(times), 2)), times, ["a", "b"])


def without_leap_day(table):
    return table[(table.index.month != 2) | (table.index.day != 29)]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 12), st.booleans(), st.sampled_from([0, 6, 18]))
def test_all_whole_periods_give_back_the_data_and_their_mean(first_month, leap_days, hour):
    cutting = {"period": "year", "first_month": first_month} if first_month else {"period": "month"}
    first = pd.Timestamp(2019, first_month or 1, 1)
    table, late = series(first, first + pd.DateOffset(years=2)), pd.Timedelta(hours=hour)
    wanted = (table if leap_days else without_leap_day(table)).shift(freq=late)
    table = series("2018-12-20", first + pd.DateOffset(years=2, days=9)) + 100
    table.loc[wanted.index] = wanted
    size = 2 if first_month else 24
    chosen = select_periods(table, size, leap_days=leap_days, start_hour=hour, **cutting)
    chosen = PeriodSelection.from_json(chosen.to_json())
    lines = chosen.apply(table)
    assert list(lines["time"]) == list(wanted.index)
    np.testing.assert_array_equal(lines[["a", "b"]], wanted)
    assert chosen.line_shares == pytest.approx(np.full(len(wanted), 1 / len(wanted)))


def test_the_errors_of_months_are_those_of_their_real_steps():
    table = series()
    chosen = select_periods(table, 3, "swap", period="month", include="2019-02-01,2020-04-01")
    lines = chosen.apply(table)[["a", "b"]]
    means, peaks = chosen.line_shares @ lines / table.mean(), lines.max() / table.max()
    np.testing.assert_allclose(chosen.errors[["mean", "peak"]].T + 1, [means, peaks])


def test_years_are_matched_date_by_date():
    table = series(freq="D")
    table["a"] = (table.index.day == 1) * (table.index.month > 2) * 1.0
    table.loc["2021", "a"] *= 0.9
    options = {"period": "year", "include": "2020-01-01,2021-01-01", "column_weights": {"b": 0}}
    chosen = select_periods(table, 2, "swap", **options)
    assert chosen.assignment["2019-01-01"] == pd.Timestamp("2020-01-01")


def test_a_months_weight_is_its_mean_weight_times_its_hours():
    table = series(end="2019-03-01")
    for weights in [1, 3], table.index.month * 2 - 1:
        chosen = select_periods(table, 2, period="month", weights=weights)
        assert chosen.probabilities == pytest.approx(np.array([31, 84]) / 115)


def test_no_problem_or_own_method_gets_lengthened_periods():
    with pytest.raises(InputError, match=r"a problem needs .* from 112 to 124 steps"):
        select_periods(series(), 2, "problem-driven", period="month", problem=plain.Centre())
    with pytest.raises(InputError, match=r"of your own needs .*leap_days=False"):
        select_periods(series(), 1, lambda data, size: [0], period="year")
    seen = []
    select_periods(
        series(), 1, lambda data, size: seen.append(data) or [0], period="year", leap_days=False
    )
    np.testing.assert_array_equal(np.reshape(seen[0], (-1, 2)), without_leap_day(series()))


@pytest.mark.parametrize("stamps", ["MS", "ME"])
def test_monthly_data_make_hydrological_years(stamps):
    table = series(freq=stamps)
    lines = select_periods(table, 2, period="year", first_month=10).apply(table)
    months = pd.date_range("2019-10-01", periods=24, freq="MS")
    assert list(lines["time"]) == list(months)
    assert list(lines["hours"]) == list(24 * months.days_in_month)
    np.testing.assert_array_equal(lines[["a", "b"]], table[9:33])


def test_a_broken_month_is_left_out_with_a_note():
    table = series("2020-01-01", "2020-07-01").drop(pd.Timestamp("2020-02-29 06:00"))
    table.loc["2020-03-31 18:00", "a"] = np.nan
    chosen = select_periods(table[table.index.month != 5], 3, period="month")
    assert [start.month for start in chosen.labels] == [1, 4, 6]
    for part in "(2020-02-01, 2020-03-01) left", "(2020-05-01) absent":
        assert part in " ".join(chosen.notes)


@pytest.mark.parametrize(("period", "count"), [("month", 36), ("year", 3)])
def test_data_without_leap_days_lose_no_period(period, count):
    table = without_leap_day(series())
    chosen = select_periods(table, count, period=period)
    assert chosen.notes == []
    np.testing.assert_array_equal(chosen.apply(table)[["a", "b"]], table)


def test_data_that_make_no_calendar_period_are_refused():
    for table, cutting, message in [
        (series(), {"seasons": "quarters"}, "a year lies in no one season"),
        (series(freq="W"), {}, "made of days or months"),
        (series("2020-02-29", "2020-03-01"), {"leap_days": False}, "only 29 February"),
        (series(freq="MS"), {"start_hour": 6}, "monthly data have no hours"),
    ]:
        with pytest.raises(InputError, match=message):
            select_periods(table, 1, period="year", **cutting)


def test_days_and_weeks_begin_at_the_hour_and_count_in_the_season_of_their_date():
    table = series("2021-01-25", "2021-02-09", "h")
    days = select_periods(table, 7, start_hour=6, seasons="a=1;b=2")
    np.testing.assert_array_equal(days.apply(table)[["a", "b"]], table[6:-18])
    assert days.seasons == ["a"] * 7 + ["b"] * 7
    weeks = select_periods(table, 2, period="week", start_hour=6)
    assert weeks.labels == list(pd.to_datetime(["2021-01-25 06:00", "2021-02-01 06:00"]))


def test_segments_find_the_runs_of_a_step_function_and_apply_to_other_columns():
    table = series(end="2019-01-03", freq="h")
    table["a"] = np.repeat([1, 5, 2, 9, 3, 7], [2, 17, 5, 10, 1, 13])
    saved = select_periods(table, 2, segments=3, column_weights={"b": 0}).to_json()
    lines = PeriodSelection.from_json(saved).apply(table.assign(b=range(48)))
    assert list(lines.columns[3:]) == ["hours", "a (average)", "b (average)"]
    assert list(lines["hours"]) == [2, 17, 5, 10, 1, 13]
    assert list(lines["time"].dt.hour) == [0, 2, 19, 0, 10, 11]
    assert list(lines["a (average)"]) == [1, 5, 2, 9, 3, 7]
    assert list(lines["b (average)"]) == [0.5, 10, 21, 28.5, 34, 41]
    assert json.loads(saved)["format"] == 3
    with pytest.raises(InputError, match="do not add up"):
        PeriodSelection.from_json(json.dumps(json.loads(saved) | {"segments": [[24], [23]]}))


def test_the_assignment_has_the_weeks_that_lie_in_no_one_season():
    table = series("2019-01-14", "2019-03-11", "D")
    # The third week has four days of January, the seventh four of February, the last is in March.
    table["a"] = np.repeat([0, 10, 19, 20, 30, 40, 1, 1], 7)
    table["b"] = np.repeat([1e3, 0, 1e3, 0, 0, 0, 0, 0], 7)
    options = {"period": "week", "seasons": "a=1;b=2", "column_weights": {"b": 0}}
    chosen = select_periods(table, 2, include="2019-02-04", **options)
    weeks = table.index[::7]
    assert list(chosen.assignment.index) == list(weeks)
    assert list(chosen.assignment.iloc[[2, 6, 7]]) == list(weeks[[1, 3, 0]])
    assert list(weeks[chosen.indices]) == chosen.labels
    assert list(PeriodSelection.from_json(chosen.to_json()).indices) == list(chosen.indices)
    assert "3 periods (2019-01-28, 2019-02-25, 2019-03-04) left out" in chosen.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "year", "first_month": 13}, "from 1 to 12"),
        ({"period": "month", "first_month": 7}, "`first_month` needs"),
        ({"leap_days": False}, "`leap_days=False` needs"),
        ({"period": "year", "leap_days": "no"}, "true or false"),
        ({"start_hour": 24}, "from 0 to 23"),
        ({"start_hour": 5}, "none of the data's steps"),
        ({"period": "year"}, "no whole year"),
        ({"segments": 0}, "from 1 to 4"),
        ({"period": "month", "segments": 113}, "from 1 to 112"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        select_periods(series(end="2019-04-01"), 1, **options)
