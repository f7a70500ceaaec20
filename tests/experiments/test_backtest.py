"""The shipped backtest."""

import experiments
from runner.plan.plan import make_plan


def test_it_has_rolling_folds_and_the_baseline():
    plan = make_plan(experiments.shipped()["backtest"])
    assert len(plan.cases) == 12
    assert {"all-rows", "problem-driven", "random"} <= {each.series.name for each in plan.sets}
