import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import load_problem
from experiments.datasets.returns import generate_returns
from methods import Evaluation, InputError, Rows, Solution, select
from tests.methods import plain


def total(problems, rows, chosen):
    scenarios = rows.take(chosen.indices, chosen.probabilities)
    return sum(each.evaluate(each.solve(scenarios).decision, rows).value for each in problems)


@pytest.mark.parametrize("mode", ["free", "bounded", "equal"])
@settings(max_examples=8)
@given(seed=st.integers(0, 999), size=st.integers(1, 12), rounds=st.integers(1, 6))
def test_it_is_never_worse_than_its_start(mode, seed, size, rounds):
    rows = Rows.of(generate_returns(60, 5, seed), plain.sample(60, 1, seed, weighted=True)[1])
    problems, options = load_problem("portfolio", risk_weight=[0, 0.4]), {"probabilities": mode}
    chosen = select(rows, size, "problem-driven", problem=problems, rounds=rounds, **options)
    assert total(problems, rows, chosen) >= total(problems, rows, select(rows, size, **options))
    assert mode != "free" or (chosen.probabilities >= rows.weights[chosen.indices] - 1e-15).all()


def test_it_solves_only_on_sets_and_only_within_its_budget():
    sizes = []

    class Counting(plain.Centre):
        def solve(self, scenarios):
            sizes.append(len(scenarios))
            return super().solve(scenarios)

    points = plain.sample(50, 2)[0]
    assert select(points, 4, "problem-driven", problem=Counting(), rounds=6).status == "ok"
    assert sizes == [4] * 7
    late = select(points, 4, "problem-driven", problem=Counting(), time_limit=1e-9)
    assert (late.status, late.labels) == ("time_limit", select(points, 4).labels)


def test_rows_on_which_decisions_are_infeasible_are_drawn_in():
    class CoverEveryPeak:
        sense = "min"

        def solve(self, scenarios):
            peaks = scenarios.values.max(axis=0)
            return Solution(dict(zip(scenarios.columns, peaks, strict=True)), peaks.sum())

        def evaluate(self, decision, rows):
            capacity = np.array(list(decision.values()))
            short = (rows.values > capacity).any(axis=1)
            return Evaluation(capacity.sum(), np.full(len(rows), capacity.sum()), short)

    points = np.random.default_rng(0).uniform(size=(400, 4))
    assert not set(points.argmax(axis=0)) <= set(select(points, 5).indices)
    chosen = select(points, 5, "problem-driven", problem=CoverEveryPeak())
    assert set(points.argmax(axis=0)) <= set(chosen.indices)


@pytest.mark.parametrize(("problem", "message"), [(None, "needs a problem"), ("x", "no sense")])
def test_it_needs_a_problem(problem, message):
    with pytest.raises(InputError, match=message):
        select([[0], [1]], 1, "problem-driven", problem=problem)


def test_twenty_scenarios_beat_a_hundred_of_fast_forward(paper_returns):
    rows, problems = Rows.of(paper_returns), load_problem("portfolio")
    chosen = select(rows, 20, "problem-driven", problem=problems)
    assert total(problems, rows, chosen) > total(problems, rows, select(rows, 100))
    assert chosen.effective_size >= 20 / 3
