from dataclasses import replace

import pandas as pd
import pytest

from methods import InputError, SelectionWarning
from tests.runner.commands import call
from tests.runner.exports.selections import TWO_A_SEASON, WEATHER, chosen, content, exported

QUARTERS = chosen(TWO_A_SEASON, seasons="quarters")


@pytest.mark.parametrize(
    "name", ["csv", "pypsa", "pypsa-scenarios", "empire", "times", "times-dd", "calliope", "genx"]
)
def test_the_command_writes_every_format_with_its_defaults(name, tmp_path):
    WEATHER.loc["2001", ["load"]].to_csv(tmp_path / "year.csv")
    own = {"empire": ["--investment-periods=1"], "times-dd": ["--year=2030"]}.get(name, [])
    flags = "--period=day", "--size=2", "--method=random", f"--format={name}", *own
    assert len(call("select", "year.csv", *flags, cwd=tmp_path).stdout.splitlines()) > 10


def test_csv_has_the_original_values_oldest_first():
    table = WEATHER / 3
    lines = exported("csv", chosen(["2003-05-01", "2001-01-03"], [0.75, 0.25]), table)
    assert lines.iloc[1, :3].tolist() == ["2001-01-03", 0.25, "2001-01-03 01:00"]
    assert lines.iloc[24:, 3:].to_numpy() == pytest.approx(
        table.loc["2003-05-01"].to_numpy(), rel=1e-12
    )


def test_periods_that_start_within_a_day_are_named_by_their_time():
    lines = exported("csv", chosen(["2001-01-03 00:00", "2001-01-03 12:00"], steps=12))
    assert list(lines["scenario"].unique()) == ["2001-01-03 00:00", "2001-01-03 12:00"]


@pytest.mark.parametrize("name", ["csv", "pypsa", "times"])
def test_a_column_name_never_becomes_a_formula(name):
    table = WEATHER.rename(columns={"load": "=1+1"})
    assert b",'=1+1," in content(name, QUARTERS, table)


@pytest.mark.parametrize(("name", "column"), [("csv", "time"), ("pypsa", "stores")])
def test_a_column_named_like_one_of_the_outputs_gives_way(name, column):
    table = WEATHER.rename(columns={"load": column, "solar": f"data_{column}"})
    with pytest.warns(SelectionWarning, match=f'its own "{column}"'):
        lines = exported(name, QUARTERS, table)
    plain = exported(name, QUARTERS)
    assert lines[column].equals(plain[column])
    assert lines[f"data_data_{column}"].equals(plain["load"])
    assert lines[f"data_{column}"].equals(plain["solar"])


def test_pypsa_weights_follow_the_seasons_shares_and_the_length_of_a_step():
    table = WEATHER.loc["2001"].resample("15min").ffill()
    seasons = "dark=1;light=2,3,4,5,6,7,8,9,10,11,12"
    selection = chosen(["2001-06-01", "2001-01-03"], seasons=seasons, steps=96, step_hours=0.25)
    lines = exported("pypsa", selection, table)
    assert lines["objective"].sum() == pytest.approx(8760)
    assert lines["objective"][:96].sum() == pytest.approx(8760 * 31 / 365.25)
    assert lines["generators"].equals(lines["objective"])
    assert set(lines["stores"]) == {0.25}


def test_empires_key_has_every_season_of_every_scenario_in_every_investment_period():
    key = exported("empire", QUARTERS, investment_periods=3)
    assert list(key) == ["Period", "Scenario", "Season", "Year", "Hour"]
    key = key.set_index(["Period", "Scenario", "Season"])
    seasons = ["winter", "spring", "summer", "fall", "peak"]
    assert list(key.index) == list(pd.MultiIndex.from_product([[1, 2, 3], [1, 2], seasons]))
    assert key.xs("peak", level=2)["Year"].equals(key.xs("winter", level=2)["Year"])
    assert [2002, 24] in key.xs("spring", level=2).to_numpy().tolist()


@pytest.mark.parametrize(
    ("absent", "hour"),
    [
        (slice(0, 0), 60 * 24),
        (slice("2004-02-29", "2004-02-29"), 59 * 24),
        (slice("2004-01-05 03:00", "2004-01-05 04:00"), 60 * 24 - 2),
        (slice(None, "2004-01-31"), 29 * 24),
    ],
    ids=["whole", "no leap day", "gap", "late start"],
)
def test_empires_hour_counts_the_rows_of_the_quarter(absent, hour):
    selection = chosen(["2004-03-01", "2004-04-01", "2004-07-01", "2004-12-31"], seasons="quarters")
    table = WEATHER.drop(WEATHER[absent].index)
    key = exported("empire", selection, table, investment_periods=1)
    assert list(key["Hour"]) == [hour, 0, 0, 91 * 24, 0]


def test_the_seed_decides_the_pairing_and_nothing_else():
    first, again, other = (
        exported("empire", QUARTERS, investment_periods=1, seed=seed)[["Season", "Year", "Hour"]]
        for seed in (0, 0, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert sorted(first.to_numpy().tolist()) == sorted(other.to_numpy().tolist())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("empire", {"seasons": "meteorological"}, "calendar quarters"),
        ("empire", {"seasons": None}, "calendar quarters"),
        ("empire", {"step_hours": 0.25}, "step is 0.25 h"),
        ("empire", {"utc": True}, "without --utc"),
        ("empire", {"probabilities": [0.4, 0.6] * 4}, "equally likely"),
        ("times", {"probabilities": [0.4, 0.6] * 4}, "equally likely"),
        ("times", {"seasons": None}, "--seasons"),
        ("times", {"seasons": "winter=1,2;spring=4,5;summer=7,8;fall=10,11"}, "three months"),
    ],
)
def test_what_a_model_would_misread_is_refused(name, options, message):
    selection = chosen(TWO_A_SEASON, **{"seasons": "quarters"} | options)
    with pytest.raises(InputError, match=message):
        exported(name, selection, investment_periods=1)


def test_empire_refuses_a_selection_from_another_zone():
    selection, table = replace(QUARTERS, zone="Europe/Oslo"), WEATHER.tz_localize("UTC")
    with pytest.raises(InputError, match="another zone, Europe/Oslo"):
        exported("empire", selection, table, investment_periods=1)


def test_empire_refuses_rows_out_of_order():
    with pytest.raises(InputError, match="in order"):
        exported("empire", QUARTERS, WEATHER[::-1], investment_periods=1)


def test_empire_needs_investment_periods():
    with pytest.raises(InputError, match="--investment-periods"):
        exported("empire", QUARTERS)


def test_fractions_and_availability_for_times_give_back_the_data():
    lines = exported("times", QUARTERS, WEATHER.assign(idle=0.0), region="NO1")
    assert list(lines) == ["Param", "Region", "Technology", "TimeSlice", "Scenario", "Production"]
    assert set(lines["Region"]) == {"NO1"}
    fractions = lines[lines["Param"] == "S_COM_FR"].pivot(
        index="TimeSlice", columns=["Technology", "Scenario"], values="Production"
    )
    means = lines[lines["Param"] == "S_NCAP_AFS"].set_index(["Technology", "Scenario"])
    assert means["TimeSlice"].isna().all()
    assert fractions.sum().tolist() == pytest.approx([1] * 10)
    load = 96 * fractions["load"] * means.loc["load", "Production"]
    assert list(load) == ["SW2-001", "SW2-002"]
    for name, times in {
        "WI_01": ["2001-01-03 00:00", "2004-02-10 00:00"],
        "FA_24": ["2002-10-01 23:00", "2003-11-30 23:00"],
    }.items():
        assert sorted(load.loc[name]) == pytest.approx(sorted(WEATHER.loc[times, "load"]))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (["load/East", "solar/West"], {("East", "load"), ("West", "solar")}),
        (["load", "W/m2"], {("REG1", "load"), ("REG1", "W/m2")}),
    ],
)
def test_times_takes_regions_from_joined_files(columns, expected):
    lines = exported("times", QUARTERS, WEATHER.iloc[:, :2].set_axis(columns, axis=1))
    assert set(zip(lines["Region"], lines["Technology"], strict=True)) == expected


def test_times_refuses_negative_values():
    with pytest.raises(InputError, match='"price" has negative'):
        exported("times", QUARTERS, WEATHER.assign(price=-1.0))
