"""Several data sets, and rolling origins."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import TimeSeriesSplit

from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather
from methods import InputError, Outcomes
from tests.runner.capacity import Capacity
from tests.runner.commands import computed, stored

RANDOM = {"sizes": [2], "methods": ["random"], "problem": {"risk_weight": 0.3}}
DATED = generate_returns(60, 5).set_axis(pd.date_range("2020-01-01", periods=60))


@settings(max_examples=10)
@given(folds=st.integers(2, 7), gap=st.integers(0, 3), window=st.sampled_from([None, 2, 9]))
def test_folds_are_those_of_scikit_learn(tmp_path_factory, folds, gap, window):
    returns, out = generate_returns(60, 5).reset_index(drop=True), tmp_path_factory.mktemp("out")
    cases = computed(RANDOM, out, data=returns, folds=folds, gap=gap, window=window).cases
    theirs = TimeSeriesSplit(folds, gap=gap, max_train_size=window).split(returns)
    ends = cases[["train_first", "train_last", "test_first", "test_last"]].to_numpy().tolist()
    assert ends == [[train[0], train[-1], test[0], test[-1]] for train, test in theirs]


def test_folds_share_a_holdout_and_go_by_time_whatever_the_order(tmp_path):
    backwards = DATED.set_axis(DATED.index.astype(str))[::-1]
    done = computed(RANDOM, tmp_path, data=backwards, holdout="2020-02-20", folds=2, gap=1)
    assert done.cases[["train_last", "test_first", "test_last"]].to_numpy().tolist() == [
        ["2020-02-18", "2020-02-20", "2020-02-24"],
        ["2020-02-23", "2020-02-25", "2020-02-29"],
    ]


def peeking(data, size, weights):
    """A method whose choice moves with any of the numbers that it is given."""
    seed = int(1e9 * abs(data.to_numpy().sum() + weights.std()))
    return np.random.default_rng(seed).permutation(len(weights))[:size]


SHAPES = {
    "rows": (DATED, {}, RANDOM["problem"]),
    "periods": (generate_weather(15)[::4], {"period": "day"}, "energy"),
    "seasons": (generate_weather(3 * 365)[::12], {"seasons": "a=1;b=7"}, "energy"),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=3)
@given(fold=st.integers(0, 1), gap=st.integers(0, 2), seed=st.integers(0, 99))
def test_no_held_out_row_changes_a_set_or_a_decision(tmp_path_factory, shape, fold, gap, seed):
    frame, cutting, problem = SHAPES[shape]
    methods = {
        "forward": {"method": "fast-forward", "standardize": True},
        "driven": {"method": "problem-driven", "rounds": 1},
        "own": peeking,
    }
    experiment = {"sizes": [2], "methods": methods, "problem": problem, "optimum": False}

    def sweep(data):
        out = tmp_path_factory.mktemp("out")
        return computed(experiment, out, data=data, folds=2, gap=gap, **cutting)

    before, changed = sweep(frame), frame.copy()
    later = frame.index.normalize() > before.cases["train_last"][fold]
    changed[later] *= np.random.default_rng(seed).uniform(0.3, 0.9, changed[later].shape)
    after = sweep(changed)
    for name in ("scenarios", "decisions"):
        pair = [getattr(each, name).query(f"fold == {fold}") for each in (before, after)]
        assert len(pair[0])
        pd.testing.assert_frame_equal(*pair, check_exact=True)
    first, second = (each.results.query(f"fold == {fold}") for each in (before, after))
    assert list(first["in_sample"]) == list(second["in_sample"])
    assert (first["out_of_sample"] != second["out_of_sample"]).all()


class Weighing(Capacity):
    """A decision's value is the weight of the first season among the rows that judge it."""

    def outcomes(self, decision, rows):
        return Outcomes(1.0 * (rows.seasons == 0))


def test_each_span_gives_the_seasons_their_shares_of_a_year(tmp_path):
    asked = {"data": generate_weather(900)[::6], "period": "day", "seasons": "quarters"}
    done = computed(RANDOM, tmp_path, **asked, problem=Weighing, holdout="2002-05-01")
    quarters = pd.to_datetime(done.scenarios["scenario"]).dt.quarter
    shares = np.array([90.25, 91, 92, 92]) / 365.25
    assert list(done.scenarios.groupby(quarters)["probability"].sum()) == pytest.approx(shares)
    assert done.results["out_of_sample"][0] == pytest.approx(shares[0])
    with pytest.raises(InputError, match=r'from 2003-03-22 .* season "summer"'):
        computed(RANDOM, tmp_path, **asked, problem=Weighing, holdout=0.1)


def test_data_sets_inherit_from_data_and_can_be_replaced_by_name(tmp_path):
    DATED.to_csv(tmp_path / "a.csv")
    (tmp_path / "two.toml").write_text(
        "sizes = [2]\n[data]\nfolds = 2\ngenerated = 'returns'\n[methods.random]\n"
        "[problem]\nrisk_weight = 0\n"
        "[datasets.made]\ndimensions = [4]\n[datasets.read]\npath = 'a.csv'\nfolds = 3\n"
    )

    def keys(**overrides):
        cases = computed(tmp_path / "two.toml", tmp_path / "out", **overrides).cases
        rows = (cases["train_rows"] + cases["test_rows"]).groupby(cases["dataset"]).transform("max")
        return list(zip(cases["dataset"], cases["fold"], cases["dimension"], rows, strict=True))

    read = [("read", fold, 5, 60) for fold in range(3)]
    assert keys() == [("made", 0, 4, 1000), ("made", 1, 4, 1000), *read]
    assert keys(data={"read": DATED[:40]}) == [("read", fold, 5, 40) for fold in range(3)]


def test_naming_or_adding_a_data_set_recomputes_nothing_and_twins_keep_their_own_rows(tmp_path):
    computed(RANDOM, tmp_path, data=DATED, holdout=0.5)
    before, other = stored(tmp_path), DATED.copy()
    other[30:] *= 2
    done = computed(RANDOM, tmp_path, data={"a": DATED, "twin": DATED, "b": other}, holdout=0.5)
    added = {kind: len(lines) - len(before[kind]) for kind, lines in stored(tmp_path).items()}
    assert added == {"sets": 0, "evaluations": 1, "optima": 1, "plots": 0}
    values = done.results.set_index("dataset")["out_of_sample"]
    assert list(values[["twin", "b"]]) == pytest.approx([values["a"], 2 * values["a"]])
    assert list(done.scenarios["dataset"]) == ["a", "a", "twin", "twin", "b", "b"]


def test_a_given_set_is_skipped_in_the_folds_that_come_before_it(tmp_path):
    (tmp_path / "set.csv").write_text("scenario\n2020-01-02\n2020-01-30\n")
    methods = {"given": {"file": tmp_path / "set.csv"}}
    done = computed(RANDOM, tmp_path / "out", data=DATED, folds=2, methods=methods)
    assert list(done.sets["status"]) == ["skipped", "ok"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"folds": 60}, "folds=60, gap=0 leaves no rows on one side"),
        ({"folds": 0}, "folds = 0"),
        ({"window": 9}, "needs `holdout` or `folds`"),
        ({"folds": 3, "window": 1}, "fold 0, dimension 5: size is 2, but the data have 1 rows"),
        ({"prices": True}, "`prices` is for reading a file"),
        ({"fold": 2}, 'Did you mean "folds"'),
        ({"data": {"a": DATED, "b": DATED.where(DATED > 0)}}, "b: row 2020-01-02"),
    ],
)
def test_a_mistake_is_named(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        computed(RANDOM, tmp_path, **{"data": DATED} | overrides)
