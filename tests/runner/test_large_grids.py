"""Ranges, explicit seeds, paired axes, designs and several problems."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation.grid import Grid
from experiments.datasets.returns import generate_returns
from methods import InputError
from runner.cli import flags
from runner.plan.loading import load_experiment
from runner.plan.plan import make_plan
from tests.runner.capacity import Capacity
from tests.runner.commands import computed

RETURNS = generate_returns(40, 5)
BASE = {"sizes": [3], "methods": ["random"], "problem": {"risk_weight": 0.5}}


def plan(fields=None, **keywords):
    return make_plan(BASE | (fields or {}), data=RETURNS, in_process=True, **keywords)


def ids(planned):
    return [each.id for each in (*planned.sets, *planned.variants)]


def span(low, high, **more):
    return {"from": low, "to": high, **more}


def test_ranges_in_tables_and_flags_have_the_ids_of_their_lists():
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
    typed = plan(
        {"methods": {"fast-forward": {"order": 3}}},
        sizes=flags.whole_numbers("--sizes", "2:5:3,8"),
        ranges=flags.ranges(["risk-weight=0:0.3:0.1", "fast-forward.order={from=1,to=2,count=3}"]),
    )
    assert ids(plan(lists)) == ids(plan(ranges)) == ids(typed)
    assert len(plan(ranges, parameters={"risk_weight": 0.2}).variants) == 1


@pytest.mark.parametrize(
    ("text", "seeds"),
    [("3", [0, 1, 2]), ("7,3", [3, 7]), ("7,", [7]), ("[0]", [0]), ("4:6", [4, 5, 6])],
)
def test_seeds_are_counted_or_listed(text, seeds):
    counted = {each.seed: each.id for each in plan(seeds=8).sets}
    found = [(each.seed, each.id) for each in plan(seeds=flags.seeds(text)).sets]
    assert found == [(seed, counted[seed]) for seed in seeds]


def test_a_dict_that_looks_like_a_range_stays_an_option():
    def mine(data, size, window, resources):
        return range(size)

    own = {"window": span(1, 5, step=2), "resources": {"coal": 3}}
    (series,) = plan({"methods": {"mine": {"method": mine, **own}}}).series
    assert series.selector.options.arguments == own


def test_paired_axes_go_together_and_are_crossed_with_the_rest():
    table = {"cap": [0.5, 0.3], "alpha": [0.1, 0.2], "risk_weight": [0, 1]}
    variants = plan({"problem": table | {"paired-axes": ["cap", "alpha"]}}).variants
    found = [tuple(each.columns[name] for name in table) for each in variants]
    assert found == [(0.5, 0.1, 0), (0.5, 0.1, 1), (0.3, 0.2, 0), (0.3, 0.2, 1)]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_sobol_design_has_one_point_in_each_eighth_of_every_scale(seed):
    ranges = {"a": span(0, 8.0), "b": span(1.0, 256, scale="log"), "c": span(3, 10)}
    table = {"range-of": ranges, "sobol-points": 8, "design-seed": seed}
    points = list(Grid.of(table, "").points())
    assert sorted(int(each["a"]) for each in points) == list(range(8))
    assert sorted(int(math.log2(each["b"])) for each in points) == list(range(8))
    assert sorted(each["c"] for each in points) == list(range(3, 11))


@pytest.mark.parametrize("kind", ["sobol-points", "random-points"])
def test_a_design_follows_the_options_types_and_keeps_its_points_as_it_grows(kind):
    def drawn(points, seed=0):
        ranges = {"rounds": span(1.0, 500.0), "max_ratio": span(2, 3)}
        table = {"range-of": ranges, kind: points, "design-seed": seed}
        return [each.columns for each in plan({"methods": {"problem-driven": table}}).series]

    assert drawn(5)[:3] == drawn(3) != drawn(3, seed=1)
    assert all(type(x["rounds"]) is int and 2 < x["max_ratio"] < 3 for x in drawn(5))


@pytest.mark.parametrize(
    ("table", "message"),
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
def test_a_wrong_grid_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        plan({"problem": table})


PROBLEMS = {"portfolio": {"risk_weight": [0, 0.5]}, "mine": Capacity}
BOTH = {"methods": {"random": {}, "problem-driven": {"rounds": 1}}}


def test_problems_share_the_sets_of_the_data_and_keep_the_ids_that_they_have_alone():
    both = plan(BOTH, problems=PROBLEMS)
    assert [each.sense for each in both.variants] == ["max", "max", "min"]
    assert [(each.for_variant, list(each.variants)) for each in both.sets] == [
        ("", [0, 1, 2]),
        ("problem=portfolio", [0, 1]),
        ("problem=mine", [2]),
    ]
    alone = [ids(plan(BOTH | {"problem": each})) for each in PROBLEMS.values()]
    assert set(ids(both)) == {*alone[0], *alone[1]}


def test_each_problem_has_the_results_that_it_has_alone(tmp_path):
    grid = {"sizes": [3], "methods": ["random", "all-rows"]}
    both = computed(grid | {"problems": PROBLEMS}, tmp_path / "both", data=RETURNS).results
    for label, table in PROBLEMS.items():
        alone = computed(grid | {"problem": table}, tmp_path / label, data=RETURNS).results
        own = both[both["problem"] == label]
        for name in ("out_of_sample", "optimum", "discretization_error"):
            assert own[name].tolist() == alone[name].tolist()


def test_a_parameter_must_say_which_problem_it_is_for():
    changed = plan(problems=PROBLEMS, parameters={"portfolio.risk_weight": 1})
    assert [each.columns["risk_weight"] for each in changed.variants] == [1, None]
    with pytest.raises(InputError, match=r"as in portfolio\.cap"):
        plan(problems=PROBLEMS, parameters={"cap": 1})


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({"problem": "portfolio"}, "quickstart"),
        ({"data": ["some/Oslo Børs.csv"]}, "Oslo-Børs"),
        ({"data": "energy.csv"}, "my-energy"),
        ({"data": RETURNS}, "data"),
        ({"problem": "models/plant.py:MODEL"}, "plant"),
        ({"data": RETURNS, "name": "mine"}, "mine"),
    ],
)
def test_the_quickstart_is_named_after_what_the_user_brings(keywords, name):
    assert load_experiment("quickstart", **keywords).name == name
