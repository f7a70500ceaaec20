from io import StringIO

import pandas as pd
import pytest

from experiments.datasets.weather import generate_weather
from tests.runner.commands import call, run

TABLE = "date\tz\t=a\n2020-01-03\t5\t0.1\n2020-01-01\t0\t-0.30000000000000004\n2020-01-02\t5\t0.1\n"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "data.tsv").write_text(TABLE)
    return tmp_path / "data.tsv"


def test_scenarios_come_oldest_first_in_full_precision(file):
    assert run("select", file, "--size", 2).stdout.splitlines() == [
        "scenario,probability,z,'=a",
        f"2020-01-01,{1 / 3},0.0,-0.30000000000000004",
        f"2020-01-02,{2 / 3},5.0,0.1",
    ]


def test_rows_without_labels_are_named_by_position(tmp_path):
    (tmp_path / "data.csv").write_text("a\n0\n4\n5\n")
    flags = "--size", 1, "--method", "swap", "--option", "order=2", "--out", tmp_path / "out.csv"
    assert not call("select", tmp_path / "data.csv", *flags).stdout
    assert (tmp_path / "out.csv").read_text() == "scenario,probability,a\n1,1.0,4.0\n"


def test_a_bad_cell_is_named(file):
    file.write_text(TABLE.replace("\t0\t", "\tinf\t"))
    assert 'line 3, column "z"' in call("select", file, "--size", 1, status=2).stderr


def test_the_input_is_never_overwritten(file):
    assert "overwrite" in call("select", file, "--size", 1, "--out", file, status=2).stderr
    assert file.read_text() == TABLE


@pytest.fixture
def hourly(tmp_path):
    generate_weather(20).iloc[5:].to_csv(tmp_path / "hourly.csv")
    return tmp_path / "hourly.csv"


def test_days_are_saved_and_applied_to_other_columns(hourly, tmp_path):
    flags = "--period day --size 3 --include max:load --save a.json --assignment a.csv --plot a.png"
    printed = call("select", hourly, *flags.split(), cwd=tmp_path)
    lines = pd.read_csv(StringIO(printed.stdout))
    assert list(lines.columns[:4]) == ["scenario", "probability", "time", "load"]
    assert (len(lines), lines["load"].max()) == (72, generate_weather(20)["load"][24:].max())
    assert "19 hours were left out" in printed.stderr
    assert set(pd.read_csv(tmp_path / "a.csv")["scenario"]) == set(lines["scenario"])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    again = call("select", hourly, "--apply", "a.json", "--columns", "solar", cwd=tmp_path).stdout
    assert pd.read_csv(StringIO(again)).equals(lines[["scenario", "probability", "time", "solar"]])


def test_the_energy_problem_takes_days_by_itself(hourly):
    printed = call("select", hourly, "--problem", "energy", "--size", 2, "--option", "rounds=2")
    assert "Chose 2 of 19 periods of 24 steps by problem-driven" in printed.stderr


def test_prices_become_returns_and_can_be_previewed(tmp_path):
    (tmp_path / "prices.csv").write_text("Datum;A\n14.01.2020;1,5\n13.01.2020;1,0\n")
    printed = call("select", tmp_path / "prices.csv", "--prices", "--preview").stdout
    assert printed == "time,A\n2020-01-14,0.5\n"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--size 2 --format pypsa", "--format pypsa needs --period"),
        ("--size 2 --period day --format empire --investment-periods 0", "investment_periods = 0"),
        ("--size 2 --seasons quarters", "--seasons needs --period"),
        ("--size 2 --parameter cap=1", "needs --problem"),
        ("--apply a.json --tolerance 0.5", "--tolerance cannot change"),
        ("--size 2 --out a.xlsx", "would hold CSV"),
        ("--size 2 --method kmeans", 'Did you mean "k-means"'),
        ("", "--size 20"),
    ],
)
def test_a_mistake_in_the_flags_is_named_before_the_file_is_read(tmp_path, flags, message):
    assert message in call("select", "absent.csv", *flags.split(), cwd=tmp_path, status=2).stderr
