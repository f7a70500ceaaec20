"""The DD file, read back by the arithmetic of TIMES 4.9.4 (`stages.stc`, `eqcombal.mod`)."""

import re

import numpy as np
import pandas as pd
import pytest

from methods import InputError
from tests.runner.commands import call
from tests.runner.exports.selections import TWO_A_SEASON, WEATHER, chosen, content

TABLE = WEATHER[["load", "solar"]]
UNEQUAL = chosen(TWO_A_SEASON, [0.2, 0.8, 0.5, 0.5, 0.7, 0.3, 0.9, 0.1], "quarters")
QUARTER_DAYS = np.array([90.25, 91, 92, 92])


def written(selection, table=TABLE, **settings):
    return content("times-dd", selection, table, **{"year": 2030} | settings).decode()


def parsed(text):
    """Give each symbol's entries. As in GAMS, a 0 is no entry, and EPS is one that counts as 0."""
    block = re.compile(r"^(SET|PARAMETER) (\w+) /\n(.*?)\n/;$", re.MULTILINE | re.DOTALL)
    assert re.fullmatch(r"(\* .*\n)*\$ONMULTI\n\$OFFWARNING\n+", block.sub("", text))
    symbols = {}
    for kind, name, body in block.findall(text):
        entries = symbols[name] = {}
        for line in body.splitlines():
            labels, _, number = line.partition(" ")
            key = tuple(re.fullmatch(r"'([\w+-]+)'", each)[1] for each in labels.split("."))
            assert key not in entries
            assert bool(number) == (kind == "PARAMETER")
            if number == "EPS" or float(number or 1):
                entries[key] = 0.0 if number == "EPS" else float(number or 1)
    return symbols


def slices_of(dd):
    return [label for (label,) in dd["ALL_TS"] if ("REG1", "DAYNITE", label) in dd["TS_GROUP"]]


def availability(dd, name, state):
    factors = []
    for label in slices_of(dd):
        base = dd["NCAP_AF"].get(("REG1", "2030", name, label, "UP"), 1)
        own = dd["S_NCAP_AFS"].get(("REG1", "2030", name, label, "2", state))
        factors.append(base * (1 + round(own / base - 1, 8) if own is not None and base else 1))
    return np.array(factors)


def power(dd, name, state):
    """Give the demand in each slice, over the slice's length, for a `COM_PROJ` of 1."""
    key, labels = ("REG1", "2030", name), slices_of(dd)
    lasting = np.array([dd["G_YRFR"]["REG1", label] for label in labels])
    base = np.array([dd["COM_FR"].get((*key, s), dd["G_YRFR"]["REG1", s]) for s in labels])
    assert base.sum() == pytest.approx(1)
    scaled = base * [dd["S_COM_FR"].get((*key, label, "2", state), 1) for label in labels]
    return dd["S_COM_PROJ"].get((*key, "2", state), 1) * scaled / scaled.sum() / lasting


def states_of(text):
    return {n: each.split(", ") for n, each in re.findall(r"^\* State (\d+): (.*)", text, re.M)}


def assert_gives_back(selection, table, shares, **settings):
    text = written(selection, table, **settings)
    dd, states, steps = parsed(text), states_of(text), selection.steps
    assert dd["SW_SUBS"] == {("1", "1"): len(states)}
    assert dd["SW_START"] == {("2",): 2030}
    assert list(dd["G_YRFR"].values()) == pytest.approx(np.repeat(shares / steps, steps))
    seasons = pd.factorize(np.array(selection.seasons or [""] * len(selection.labels)))[0]
    means = [table["load"][start:][:steps].mean() for start in selection.labels]
    mean_load = (shares[seasons] * selection.probabilities) @ means
    weights = dict.fromkeys(selection.labels, 0.0)
    for state, starts in states.items():
        data = pd.concat([table[pd.Timestamp(start) :][:steps] for start in starts])
        assert availability(dd, "solar", state) == pytest.approx(data["solar"].to_numpy(), abs=1e-8)
        assert mean_load * power(dd, "load", state) == pytest.approx(data["load"].to_numpy())
        for start in starts:
            weights[pd.Timestamp(start)] += dd["SW_SPROB"]["2", state]
    assert list(weights.values()) == pytest.approx(selection.probabilities)
    return dd


@pytest.mark.parametrize("seed", range(5))
def test_times_gets_back_the_data_and_every_periods_probability(seed):
    rng = np.random.default_rng(seed)
    table = TABLE * (rng.random(TABLE.shape) > 0.3)  # zeros in some states, and in all
    probabilities = rng.dirichlet([1, 1], 4).ravel()
    selection = chosen(TWO_A_SEASON, probabilities, "quarters")
    dd = assert_gives_back(selection, table, QUARTER_DAYS / 365.25, seed=seed)
    assert len(dd["SW_SPROB"]) == 5


def test_a_season_or_a_whole_state_without_demand_stays_without():
    table = TABLE.copy()
    table.loc[table.index.quarter == 3, "load"] = 0
    assert_gives_back(UNEQUAL, table, QUARTER_DAYS / 365.25)
    assert_gives_back(chosen(["2001-07-01", "2001-01-03"], [0.4, 0.6]), table, np.ones(1))


def test_weeks_in_seasons_of_the_users_own_cycle_in_seven_days():
    seasons = "dark=1;light=2,3,4,5,6,7,8,9,10,11,12"
    selection = chosen(["2001-01-08", "2001-06-04"], seasons=seasons, steps=168)
    dd = assert_gives_back(selection, TABLE, np.array([31, 334.25]) / 365.25)
    assert dd["TS_CYCLE"] == {("REG1", "dark"): 7, ("REG1", "light"): 7}
    assert ("REG1", "light", "light_168") in dd["TS_MAP"]


def test_equal_probabilities_give_as_many_states_as_a_season_has_periods():
    starts = [f"2001-{month}-{day:02}" for month in ("01", "04", "07", "10") for day in range(1, 8)]
    dd = parsed(written(chosen(starts, seasons="quarters")))
    assert list(dd["SW_SPROB"].values()) == pytest.approx([1 / 7] * 7)


def test_there_may_be_96_states_and_no_more():
    days, table = pd.date_range("2001-01-01", periods=97), TABLE.resample("D").mean()
    daily = {"steps": 1, "step_hours": 24.0}
    assert ("2", "96") in parsed(written(chosen(days[:96], **daily), table))["SW_SPROB"]
    with pytest.raises(InputError, match="at most 96 states, and this selection needs 97"):
        written(chosen(days, **daily), table)


def test_joined_files_give_the_regions():
    dd = parsed(written(UNEQUAL, TABLE.set_axis(["load/East", "solar/West"], axis=1)))
    assert {key[:3] for key in dd["COM_FR"]} == {("East", "2030", "load")}
    assert {key[:3] for key in dd["NCAP_AF"]} == {("West", "2030", "solar")}
    assert {region for region, _ in dd["G_YRFR"]} == {"East", "West"}


@pytest.mark.parametrize("name", ["a'b", "a b", "%x%", "a\n", "$call", "a.b", "sjø", "x" * 64, ""])
def test_a_name_that_is_no_safe_label_is_refused(name):
    with pytest.raises(InputError, match="no safe GAMS label"):
        written(UNEQUAL, TABLE.rename(columns={"load": name}))


@pytest.mark.parametrize(
    ("selection", "table", "message"),
    [
        (UNEQUAL, TABLE.rename(columns={"load": "SOLAR"}), "GAMS ignores case"),
        (UNEQUAL, TABLE - 1, '"solar" has negative values'),
        (UNEQUAL, TABLE.assign(load=2.0 * (TABLE.index.day == 20)), "0 in all chosen periods"),
        (chosen(["2001-01-03"], steps=12), TABLE, "at least a day, not 12 h"),
        (chosen(["2001-01-03"], seasons="it's=1"), TABLE, "no safe GAMS label"),
        (chosen(["2001-01-03"], seasons="annual=1"), TABLE, "GAMS ignores case"),
        (chosen(["2001-01-03", "2001-02-03"], seasons="fall=1;autumn=2"), TABLE, 'named "FA"'),
    ],
)
def test_what_times_would_misread_is_refused(selection, table, message):
    with pytest.raises(InputError, match=message):
        written(selection, table)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs --year"),
        ({"year": 30}, "1850 to 2200"),
        ({"year": 2030, "region": "a'"}, "label"),
    ],
)
def test_flags_are_checked_before_any_file_is_read(settings, message, tmp_path):
    (tmp_path / "empty.csv").touch()
    flags = "--period=day", "--size=2", "--format=times-dd"
    flags += tuple(f"--{name}={value}" for name, value in settings.items())
    assert message in call("select", "empty.csv", *flags, status=2, cwd=tmp_path).stderr
