"""The baseline that selects nothing, and the resources of jobs."""

import json

import pytest

from evaluation import load_problem
from experiments.datasets.returns import generate_returns
from methods import InputError, Rows, Scenarios
from runner.plan.plan import make_plan
from runner.plan.resources import Resources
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


def planned(method, problem):
    tables = {"methods": {"random": method}, "problem": problem}
    return make_plan(GRID | tables, data=RETURNS, in_process=True)


def test_resources_reach_the_plan_and_change_no_id():
    needs = {"resources": {"cpus": 2, "memory": 1.5, "custom": {"licence": 1}}}
    plain, asking = planned({}, {}), planned(needs, {"resources": {"cpus": 3}})
    assert asking.series[0].resources == Resources(cpus=2, memory=1.5, custom={"licence": 1})
    assert {each.resources.cpus for each in asking.variants} == {3}
    assert [each.id for each in (*plain.sets, *plain.variants)] == [
        each.id for each in (*asking.sets, *asking.variants)
    ]


@pytest.mark.parametrize(
    "wrong", [{"cpus": 0}, {"memory": "4G"}, {"custom": {"CPU": 1}}, {"cpus": 1, "gpus": 1}]
)
def test_wrong_resources_are_refused(wrong):
    with pytest.raises(InputError, match=r"\[methods.random\], resources: "):
        planned({"resources": wrong}, {})
