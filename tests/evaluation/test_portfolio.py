import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from evaluation.problems.portfolio import Portfolio, PortfolioParameters
from evaluation.risk import Tail
from evaluation.scoring import score
from experiments.datasets.returns import generate_returns
from methods import InputError, Rows, select


def portfolio(risk_weight, **parameters):
    return Portfolio(PortfolioParameters(risk_weight=risk_weight, **parameters))


def primal_optimum(rows, risk_weight, alpha, holdings):
    """The model as the paper writes it, with `holdings` as the bounds of x."""
    returns, p = rows.values, rows.weights
    count, assets = returns.shape
    return -linprog(
        -np.r_[(1 - risk_weight) * p @ returns, risk_weight, -risk_weight * p / alpha],
        A_ub=np.hstack([-returns, np.ones((count, 1)), -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[np.r_[np.ones(assets), np.zeros(count + 1)]],
        b_eq=[1000],
        bounds=[*holdings, (None, None)] + [(0, None)] * count,
    ).fun


@pytest.mark.parametrize(("alpha", "cvar"), [(0.3, -9), (0.05, -10), (1, -2.5)])
def test_the_tail_takes_a_fraction_of_its_last_row(alpha, cvar):
    assert Tail.of(np.array([1.0, -10, 3, -4]), np.full(4, 0.25), alpha).cvar == pytest.approx(cvar)


@given(st.integers(0, 999), st.floats(0, 1), st.floats(0.01, 1), st.integers(1, 40))
def test_solving_and_evaluating_agree_with_the_papers_lp(seed, risk_weight, alpha, count):
    weights = np.random.default_rng(seed).uniform(0.1, 1, count)
    rows = Rows.of(generate_returns(count, 6, seed), weights)
    problem = portfolio(risk_weight, alpha=alpha)
    solution = problem.solve(rows)
    assert sum(solution.decision.values()) == pytest.approx(1000)
    assert solution.value == pytest.approx(
        primal_optimum(rows, risk_weight, alpha, [(0, 250)] * 6), abs=1e-4
    )

    others = Rows.of(generate_returns(50, 6, seed + 1))
    evaluation = problem.evaluate(solution.decision, others)
    fixed = [(x, x) for x in solution.decision.values()]
    assert evaluation.value == pytest.approx(
        primal_optimum(others, risk_weight, alpha, fixed), abs=1e-4
    )
    assert evaluation.contributions @ others.weights == pytest.approx(evaluation.value)


def test_optima_and_errors_match_the_reference(paper_returns, expected):
    problems = [portfolio(weight) for weight in expected["risk_weights"]]
    for dimension, optima in expected["optimum_by_dimension"].items():
        rows = Rows.of(paper_returns.iloc[:, : int(dimension)])
        assert [each.optimum(rows).value for each in problems] == pytest.approx(optima, abs=1e-5)
    chosen = select(rows, 10)
    scenarios = rows.take(chosen.indices, chosen.probabilities)
    values = [score(each, each.solve(scenarios), rows).out_of_sample for each in problems]
    assert np.subtract(optima, values) == pytest.approx(
        expected["fast_forward_dimension_25_size_10"]["discretization_errors"], abs=1e-5
    )


def test_too_few_assets_is_an_error_that_names_the_cap():
    with pytest.raises(InputError, match=r"cap = 0\.25 needs at least 4 assets"):
        portfolio(0).check(Rows.of(generate_returns(10, 3)))


def test_prices_are_not_taken_for_returns():
    with pytest.raises(InputError, match="looks like prices"):
        portfolio(0).check(Rows.of(100 * (1 + generate_returns(30, 4)).cumprod()))
