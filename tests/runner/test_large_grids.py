"""Ranges, explicit seeds, paired axes, designs and several problems."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import load_problem
from experiments.datasets.returns import generate_returns
from methods import InputError
from tests.runner.capacity import Capacity
from tests.runner.commands import ROOT, call, computed, stored, table

RETURNS = generate_returns(40, 5)
BASE = {"sizes": [3], "methods": ["random"], "problem": {"risk_weight": 0.5}}


@pytest.fixture
def sweep(tmp_path):
    """Sweeps `BASE` with other fields and keywords, always in one folder."""
    return lambda fields=None, **keywords: computed(
        BASE | (fields or {}), tmp_path / "out", data=RETURNS, **keywords
    )


@pytest.fixture
def typed(tmp_path):
    """The table of sets of the command with these flags, in the same folder."""

    def run(*flags):
        RETURNS.to_csv(tmp_path / "returns.csv")
        usual = "--data=returns.csv", "--out=out", "--in-process", "--no-plots"
        call("sweep", *usual, *flags, cwd=tmp_path, report=False)
        return table(tmp_path / "out", "sets")

    return run


def span(low, high, **more):
    return {"from": low, "to": high, **more}


def test_ranges_in_tables_and_flags_have_the_ids_of_their_lists(sweep, typed, tmp_path):
    lists = {
        "sizes": [2, 5, 8],
        "problem": {"risk_weight": [0, 0.1, 0.2, 0.3]},
        "methods": {"fast-forward": {"order": [1, 1.5, 2]}},
    }
    ranges = {
        "sizes": span(2, 9, step=3),
        "problem": {"range-of": {"risk_weight": span(0, 0.3, step=0.1)}},
        "methods": {"fast-forward": {"range-of": {"order": span(1, 2, count=3)}}},
    }
    ids, before = list(sweep(lists).sets["set_id"]), stored(tmp_path / "out")
    assert list(sweep(ranges).sets["set_id"]) == ids
    flags = "--methods=fast-forward", "--sizes=2:5:3,8", "--range=risk-weight=0:0.3:0.1"
    assert list(typed(*flags, "--range=fast-forward.order={from=1,to=2,count=3}")["set_id"]) == ids
    assert stored(tmp_path / "out") == before
    assert set(sweep(ranges, parameters={"risk_weight": 0.2}).results["risk_weight"]) == {0.2}


@pytest.mark.parametrize(
    ("text", "seeds"),
    [("3", [0, 1, 2]), ("7,3", [3, 7]), ("7,", [7]), ("[0]", [0]), ("4:6", [4, 5, 6])],
)
def test_seeds_are_counted_or_listed(sweep, typed, text, seeds):
    counted = sweep(seeds=8).sets.set_index("seed")["set_id"]
    found = typed("--methods=random", "--sizes=3", "--parameter=risk_weight=0.5", "--seeds", text)
    assert (list(found["seed"]), list(found["set_id"])) == (seeds, list(counted[seeds]))


def test_a_dict_that_looks_like_a_range_stays_an_option(sweep):
    def mine(data, size, window, resources):
        return [window["to"], window["step"], resources["coal"]]

    own = {"window": span(1, 5, step=2), "resources": {"coal": 3}}
    chosen = sweep({"methods": {"mine": {"method": mine, **own}}}).scenarios["scenario"]
    assert list(chosen) == list(RETURNS.index[[2, 3, 5]])


def test_paired_axes_go_together_and_are_crossed_with_the_rest(sweep):
    axes = {"cap": [0.5, 0.3], "alpha": [0.1, 0.2], "risk_weight": [0, 1]}
    results = sweep({"problem": axes | {"paired-axes": ["cap", "alpha"]}}).results
    found = list(results[list(axes)].itertuples(index=False, name=None))
    assert found == [(0.5, 0.1, 0), (0.5, 0.1, 1), (0.3, 0.2, 0), (0.3, 0.2, 1)]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_sobol_design_has_one_point_in_each_eighth_of_every_scale(seed):
    ranges = {"a": span(0, 8.0), "b": span(1.0, 256, scale="log"), "c": span(3, 10)}
    design = {"range-of": ranges, "sobol-points": 8, "design-seed": seed}
    points = [each.cost for each in load_problem(lambda **point: Capacity(point), **design)]
    assert sorted(int(each["a"]) for each in points) == list(range(8))
    assert sorted(int(math.log2(each["b"])) for each in points) == list(range(8))
    assert sorted(each["c"] for each in points) == list(range(3, 11))


@pytest.mark.parametrize("kind", ["sobol-points", "random-points"])
def test_a_design_follows_the_options_types_and_keeps_its_points_as_it_grows(sweep, kind):
    def drawn(points, seed=0):
        ranges = {"rounds": span(1.0, 2.0), "max_ratio": span(2, 3)}
        design = {"range-of": ranges, kind: points, "design-seed": seed}
        sets = sweep({"methods": {"problem-driven": design}}).sets
        return sets[list(ranges)].to_dict("records")

    assert drawn(5)[:3] == drawn(3) != drawn(3, seed=1)
    assert all(type(x["rounds"]) is int and 2 < x["max_ratio"] < 3 for x in drawn(5))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"range-of": {"cap": span(0.3, 0.5)}}, "a step or a count"),
        ({"range-of": {"cap": span(0.5, 0.3, step=0.1)}}, "runs down"),
        ({"range-of": {"cap": span(0.3, 0.5, step=0)}}, "above 0"),
        ({"range-of": {"cap": span(0.3, 0.5, step=1e-12)}}, "over 100,000 values"),
        ({"range-of": {"cap": span(0, 1, count=3, scale="log")}}, "start above 0"),
        ({"range-of": {"cap": span(0.3, math.inf, step=1)}}, "finite"),
        ({"range-of": {"cap": span(0.3, 1, stepp=1)}}, 'Did you mean "step"'),
        ({"range-of": {"cap": span(0.3, 1, count=2)}, "cap": 1}, "both a value and a range"),
        ({"sobol-points": 4}, "needs a range"),
        (
            {"cap": [0.5, 1], "paired-axes": ["cap", "risk_weight"]},
            "cap has 2 and risk_weight has 6",
        ),
        ({"cap": [0.5, 1], "paired-axes": ["cap", "alpha"]}, "alpha, which is no list"),
    ],
)
def test_a_wrong_grid_is_refused(sweep, problem, message):
    with pytest.raises(InputError, match=message):
        sweep({"problem": problem})


PROBLEMS = {"portfolio": {"risk_weight": [0, 0.5]}, "mine": Capacity}
BOTH = {"methods": {"random": {}, "problem-driven": {"rounds": 1}}}


def test_problems_share_the_sets_of_the_data_and_keep_the_ids_that_they_have_alone(sweep, tmp_path):
    both, before = sweep(BOTH, problems=PROBLEMS), stored(tmp_path / "out")
    assert list(both.sets["for_variant"].fillna("")) == ["", "problem=portfolio", "problem=mine"]
    judged_on = both.results.groupby("set_id", sort=False)["problem"].agg(list)
    assert list(judged_on) == [["portfolio", "portfolio", "mine"], ["portfolio"] * 2, ["mine"]]
    for each in PROBLEMS.values():
        sweep(BOTH | {"problem": each})
    assert stored(tmp_path / "out") == before


def test_each_problem_has_the_results_that_it_has_alone(tmp_path):
    grid = {"sizes": [3], "methods": ["random", "all-rows"]}
    both = computed(grid | {"problems": PROBLEMS}, tmp_path / "both", data=RETURNS).results
    for label, problem in PROBLEMS.items():
        alone = computed(grid | {"problem": problem}, tmp_path / label, data=RETURNS).results
        own = both[both["problem"] == label]
        for name in ("out_of_sample", "optimum", "discretization_error"):
            assert own[name].tolist() == alone[name].tolist()


def test_a_parameter_must_say_which_problem_it_is_for(sweep):
    changed = sweep(problems=PROBLEMS, parameters={"portfolio.risk_weight": 1})
    assert list(changed.results["risk_weight"].fillna(-1)) == [1, -1]
    with pytest.raises(InputError, match=r"as in portfolio\.cap"):
        sweep(problems=PROBLEMS, parameters={"cap": 1})


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        (["--problem=portfolio"], "quickstart"),
        (["--data=Oslo Børs.csv"], "Oslo-Børs"),
        (["--data=energy.csv"], "my-energy"),
        ([f"--problem={ROOT}/tests/runner/forecast.py:Forecast"], "forecast"),
    ],
)
def test_the_quickstart_is_named_after_what_the_user_brings(tmp_path, flags, name):
    for file in ("Oslo Børs.csv", "energy.csv"):
        RETURNS.to_csv(tmp_path / file)
    said = call("sweep", *flags, "--sizes=3", "--dry-run", "--in-process", cwd=tmp_path).stdout
    assert said.startswith(f"{name}: ")
