"""The baseline that selects nothing, and the resources of jobs."""

import json

import pytest

from evaluation import load_problem
from experiments.datasets.returns import generate_returns
from methods import InputError, Rows, Scenarios
from tests.runner.capacity import Capacity
from tests.runner.commands import computed, stored

RETURNS = generate_returns(60, 5)
GRID = {"sizes": [3, 4], "seeds": 2, "methods": ["all-rows"], "problem": {"risk_weight": 0.5}}


def test_all_rows_decides_on_the_earlier_rows_and_stores_none_of_them(tmp_path):
    done = computed(GRID, tmp_path, data=RETURNS, folds=2)
    assert done.sets["size"].tolist() == [20, 40]
    assert done.sets["effective_size"].tolist() == pytest.approx([20, 40])
    assert done.sets["wasserstein"].tolist() == [0, 0]
    (problem,) = load_problem("portfolio", risk_weight=0.5)
    decision = problem.solve(Scenarios.whole(Rows.of(RETURNS[:40]))).decision
    value = problem.evaluate(decision, Rows.of(RETURNS[40:])).value
    assert done.results["out_of_sample"].iloc[1] == pytest.approx(value)
    assert [json.loads(x)["record"]["indices"] for x in stored(tmp_path)["sets"]] == [[], []]


class OutOfReach(Capacity):
    def optimum(self, rows):
        return None


def test_all_rows_is_skipped_where_the_problem_offers_no_optimum(tmp_path):
    done = computed(GRID, tmp_path, data=RETURNS, problem=OutOfReach, methods=["all-rows", "swap"])
    assert done.sets.groupby("method")["status"].agg(set).tolist() == [{"skipped"}, {"ok"}]


def sweep(out, method, problem):
    return computed(GRID | {"methods": {"random": method}, "problem": problem}, out, data=RETURNS)


def test_resources_change_no_id(tmp_path):
    sweep(tmp_path, {}, {"risk_weight": 0})
    before, needs = stored(tmp_path), {"cpus": 2, "memory": 1.5, "custom": {"licence": 1}}
    sweep(tmp_path, {"resources": needs}, {"risk_weight": 0, "resources": {"cpus": 3}})
    assert stored(tmp_path) == before


def test_a_row_of_weight_0_counts_nowhere(tmp_path):
    weighted = RETURNS.assign(weight=1.0)
    weighted.iloc[7] = [-0.9, 0.9, 0, 0, 0, 0]
    methods = {"methods": ["all-rows", "fast-forward"], "weight_column": "weight"}
    done, right = (
        computed(GRID, tmp_path / str(len(data)), data=data, **methods)
        for data in (weighted, weighted.query("weight > 0"))
    )
    for name in ("size", "out_of_sample", "optimum"):
        assert list(done.results[name]) == pytest.approx(list(right.results[name]))


@pytest.mark.parametrize(
    "wrong", [{"cpus": 0}, {"memory": "4G"}, {"custom": {"CPU": 1}}, {"cpus": 1, "gpus": 1}]
)
def test_wrong_resources_are_refused(tmp_path, wrong):
    with pytest.raises(InputError, match=r"\[methods.random\], resources: "):
        sweep(tmp_path, {"resources": wrong}, {})
