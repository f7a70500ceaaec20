"""Data in a zone whose clocks change: periods, saved selections, and what comes next."""

import json
from io import StringIO

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import StageModel, State, load_problem
from methods import Analogs, InputError, Lattice, PeriodSelection, Tree, select_periods
from tests.runner.commands import call

pytestmark = pytest.mark.filterwarnings("ignore::methods.errors.SelectionWarning")

OSLO = "Europe/Oslo"


def series(start, end, zone=OSLO, freq="h"):
    times = pd.date_range(start, end, freq=freq, tz=zone, inclusive="left")
    return pd.DataFrame(np.random.default_rng(0).random((len(times), 2)), times, ["a", "b"])


def with_offsets(table):
    """The table as `read_csv` gives it back: labelled by text with offsets, and without a zone."""
    return table.set_axis(table.index.astype(str))


def before(day, zone=OSLO, freq="h"):
    return series(pd.Timestamp(day) - pd.Timedelta(days=45), day, zone, freq)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from([OSLO, "America/New_York", "America/Santiago", "Australia/Lord_Howe"]),
    st.sampled_from([("month", 12), ("year", 1)]),
    st.sampled_from([0, 6]),
    st.booleans(),
    st.booleans(),
)
def test_months_and_years_keep_every_step(zone, cut, hour, leap_days, as_text):
    table = series(f"2020-01-01 {hour:02}:00", f"2021-01-01 {hour:02}:00", zone, "30min")
    days = (table.index.tz_localize(None) - pd.Timedelta(hours=hour)).strftime("%m-%d")
    wanted = table if leap_days else table[days != "02-29"]
    cutting = {"period": cut[0], "start_hour": hour, "leap_days": leap_days}
    chosen = select_periods(with_offsets(table) if as_text else table, cut[1], "random", **cutting)
    chosen = PeriodSelection.from_json(chosen.to_json())
    lines = chosen.apply(table.tz_convert("Asia/Tokyo"))
    assert chosen.notes == []
    assert (pd.DatetimeIndex(lines["time"]) == wanted.index).all()
    np.testing.assert_array_equal(lines[["a", "b"]], wanted)


@pytest.mark.parametrize("step", ["D", "3h", "3h of the clock"])
def test_longer_steps_keep_all_months_and_the_mean(step):
    table = series("2021", "2022", None if "clock" in step else OSLO, step[:2])
    table = table if table.index.tz else table.tz_localize(OSLO)
    chosen = select_periods(table, 12, period="month")
    assert chosen.line_shares @ chosen.apply(table)["a"] == pytest.approx(table["a"].mean())
    assert len(chosen.apply(table)) == len(table)


def test_the_reported_errors_of_uneven_months_are_those_of_their_real_steps():
    table = series("2021", "2022")
    chosen = select_periods(table, 3, "swap", period="month", include="2021-03-01,2021-10-01")
    means = chosen.line_shares @ chosen.apply(table)[["a", "b"]]
    assert list(chosen.errors["mean"]) == pytest.approx(list(means / table.mean() - 1))


@pytest.mark.parametrize("months", [("2021-02", "2021-05"), ("2021-09", "2021-12")])
def test_months_in_local_time_without_a_zone_ask_for_it(months):
    with pytest.raises(InputError, match=r"skip or repeat the hour at .* 02:00:00.*`time_zone`"):
        select_periods(series(*months).tz_localize(None), 1, period="month")


def test_weeks_lose_only_their_clock_changes_and_longer_periods_ask_for_utc():
    table = series("2021-01-04", "2022-01-03")
    weeks = select_periods(table, 2, "random", period="week")
    assert len(weeks.assignment) == 50
    assert "2 periods (2021-03-22, 2021-10-25)" in weeks.notes[0]
    with pytest.raises(InputError, match="`utc=True`"):
        select_periods(table, 2, period="30d")
    assert len(select_periods(table, 2, "random", period="30d", utc=True).assignment) == 12


def test_the_command_writes_the_repeated_hour_twice_and_unique_snapshots(tmp_path):
    table = series("2021-09", "2021-12")
    table.to_csv(tmp_path / "local.csv")
    flags = "local.csv", "--period", "month", "--size", 3
    lines = pd.read_csv(StringIO(call("select", *flags, "--plot", "fit.svg", cwd=tmp_path).stdout))
    assert list(pd.to_datetime(lines["time"], utc=True)) == list(table.index)
    lines = pd.read_csv(StringIO(call("select", *flags, "--format", "pypsa", cwd=tmp_path).stdout))
    assert list(pd.to_datetime(lines["snapshot"])) == list(table.index.tz_convert(None))
    assert list(lines["a"]) == pytest.approx(list(table["a"]))


@pytest.mark.parametrize("form", [lambda table: table, with_offsets])
@pytest.mark.parametrize("span", [("2021-06-01", "2021-06-20"), ("2021-03-20", "2021-04-10")])
def test_a_saved_selection_keeps_its_zone(form, span):
    table = series(*span)
    chosen = PeriodSelection.from_json(select_periods(form(table), 6).to_json())
    for other in table.tz_convert("UTC"), with_offsets(table.tz_convert("America/Denver")):
        lines = chosen.apply(other)
        expected = table.tz_localize(None).loc[lines["time"]]
        np.testing.assert_array_equal(lines[["a", "b"]], expected)
    with pytest.raises(InputError, match=r"have no zone.*`time_zone`"):
        chosen.apply(table.tz_convert(None))
    with pytest.raises(InputError, match="no known time zone"):
        PeriodSelection.from_json(chosen.to_json().replace(chosen.zone, "../Oslo"))


def test_offsets_of_no_zone_are_refused_unless_cut_in_utc():
    table = series("2021-06-01", "2021-06-05")
    mixed = pd.concat([with_offsets(table[:48]), with_offsets(table[48:].tz_convert("UTC"))])
    with pytest.raises(InputError, match="no time zone has the offsets"):
        select_periods(mixed, 1)
    assert select_periods(mixed, 1, utc=True).zone == "UTC"


def test_the_command_applies_a_selection_in_its_own_zone(tmp_path):
    table = series("2021-06-01", "2021-06-11")
    table.to_csv(tmp_path / "local.csv")
    table.tz_convert("UTC").to_csv(tmp_path / "utc.csv")
    flags = "--period", "day", "--size", 4, "--save", "days.json"
    for layout in "csv", "calliope":
        first = call("select", "local.csv", *flags, "--format", layout, cwd=tmp_path)
        again = call("select", "utc.csv", "--apply", "days.json", "--format", layout, cwd=tmp_path)
        assert again.stdout == first.stdout


@pytest.mark.parametrize(
    ("zone", "day", "freq"),
    [
        (OSLO, "2021-03-28", "h"),
        (OSLO, "2021-10-31", "15min"),
        (OSLO, "2021-03-27", "h"),
        (OSLO, "2021-11-01", "h"),
        (OSLO, "2021-03-29", "h"),
        ("America/Santiago", "2021-09-04", "h"),
        ("America/Santiago", "2021-04-03", "h"),
    ],
)
def test_the_next_days_have_their_true_times_and_the_analogs_values_by_the_clock(zone, day, freq):
    table = before(day, zone, freq)
    chosen = Analogs(table, "day", weighting="none").select(table.tz_convert("UTC"), 3, horizon=2)
    times = series(day, pd.Timestamp(day) + pd.Timedelta(days=2), zone, freq).index
    assert list(chosen.times) == list(times)
    assert str(chosen.times.tz) == zone
    wall = table.tz_localize(None)
    for label, values in zip(chosen.labels, chosen.values, strict=True):
        expected = wall.loc[times.tz_localize(None) - pd.Timestamp(day) + label]
        np.testing.assert_array_equal(values, expected)
    root = chosen.tree.steps.query("stage == 0")["time"]
    np.testing.assert_array_equal(chosen.tree.stage_values(0)[0], table.loc[root])


@pytest.mark.parametrize("freq", ["h", "3h", "D"])
@pytest.mark.parametrize("day", ["2021-03-28", "2021-10-31"])
def test_plain_rows_go_on_in_their_own_steps(day, freq):
    table = series(pd.Timestamp(day) - pd.Timedelta(days=45), "2021-12", freq=freq)
    known = (table.index < pd.Timestamp(day, tz=OSLO)).sum()
    chosen = Analogs(table[:known], weighting="none").select(table[:known], 2, horizon=5)
    assert list(chosen.times) == list(table.index[known : known + 5])


@pytest.mark.parametrize(("day", "hours"), [("2021-03-28", 23), ("2021-10-31", 25)])
def test_a_forecast_of_a_short_or_long_day_stays_at_its_hours(day, hours):
    table = before(pd.Timestamp(day) + pd.Timedelta(days=1))[["a"]]
    table["a"] = table["forecast_a"] = 1.0 * table.index.hour + table.index.day
    table.iloc[-hours:, 0] = np.nan
    analogs = Analogs(table, "day", weighting="none", shift=True, forecasts="forecast_a")
    values = analogs.select(table, 1).values
    assert list(values.ravel()) == pytest.approx(list(table["forecast_a"][-hours:]))


@pytest.mark.parametrize(("kind", "flag"), [(Tree, "--tree=2,2"), (Lattice, "--lattice=2,2")])
def test_the_files_of_trees_and_lattices_have_the_true_steps(tmp_path, kind, flag):
    series("2021-03-20", "2021-10-31").to_csv(tmp_path / "local.csv")
    flags = "local.csv", "--period", "day", flag, "--weighting", "none"
    lines = pd.read_csv(StringIO(call("select", *flags, "--save", "g.json", cwd=tmp_path).stdout))
    own, times = lines[lines["node"] == 1], series("2021-10-31", "2021-11-01").index
    assert list(own["time"]) == [time.isoformat(" ", "minutes") for time in times]
    assert list(own["step"]) == list(range(25))
    graph = kind.from_json((tmp_path / "g.json").read_text())
    assert list(graph.times) == list(pd.date_range("2021-10-30", periods=3, tz=OSLO))
    assert list(graph.steps.query("stage == 1")["time"].astype(str)) == list(times.astype(str))
    np.testing.assert_allclose(graph.stage_values(1)[0], own[["a", "b"]])
    nodes = json.loads(call("select", *flags, "--format", "msp", cwd=tmp_path).stdout)
    assert [nodes["1"]["state"][f"a[{step}]"] for step in range(25)] == pytest.approx(
        list(own["a"])
    )
    assert len(nodes["3"]["state"]) == 2 * 24


def test_a_stage_model_is_built_on_the_true_hours_of_each_day():
    def build(day):
        m = pyo.ConcreteModel()
        m.before, m.after = pyo.Var(), pyo.Var()
        m.count = pyo.Constraint(expr=m.after == m.before + len(day))
        m.cost = pyo.Objective(expr=m.after - m.before)
        return m

    table = before("2021-03-28")
    tree = Analogs(table, "day", weighting="none").tree(table, [2, 2])
    (problem,) = load_problem(StageModel(build, states={"n": State("before", "after", initial=0)}))
    assert problem.move(tree, {"n": 0}).expected == pytest.approx(24 + 23 + 24)


def test_the_command_draws_and_writes_a_short_day(tmp_path):
    before("2021-03-28").tz_localize(None).to_csv(tmp_path / "local.csv")
    flags = "--time-zone", OSLO, "--period", "day", "--next", "--size", 2, "--weighting", "none"
    done = call("select", "local.csv", *flags, "--plot", "fan.svg", cwd=tmp_path)
    times = pd.read_csv(StringIO(done.stdout))["time"]
    assert len(times) == 2 * 23
    assert list(times[1:3]) == ["2021-03-28 01:00+01:00", "2021-03-28 03:00+02:00"]
