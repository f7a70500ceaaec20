"""How often the interval on a set's optimality gap holds the true gap, by simulation.

Every row is normal, however it depends on its neighbours, so each true gap has a closed form.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import norm

from evaluation import load_problem, optimality_gap
from experiments.benchmarks.measure import Measurement
from methods import (
    Outcomes,
    Problem,
    Rows,
    Scenarios,
    Selection,
    SelectionWarning,
    SeparableProblem,
    Solution,
    select,
)
from methods.arrays import Matrix, Vector
from methods.problem import Decision, Sense

_ROWS, _SIZE, _TARGET = 1000, 10, 0.9
_CORRELATION, _OVERLAP, _WARM_UP = 0.85, 5, 100

PROCESSES: dict[str, Callable[[Matrix], Matrix]] = {
    "independent": lambda noise: noise,
    "overlapping": lambda noise: sliding_window_view(noise, _OVERLAP, 0).sum(-1) / _OVERLAP**0.5,
    "AR(1)": lambda noise: lfilter([(1 - _CORRELATION**2) ** 0.5], [1, -_CORRELATION], noise, 0),
}
"""Each turns independent standard normal rows into standard normal rows."""


class Newsvendor(SeparableProblem):
    """Order before the demand is known. A unit too few costs 4, and one too many costs 1."""

    short, spare = 4.0, 1.0

    @property
    def sense(self) -> Sense:
        return "min"

    def solve(self, scenarios: Scenarios) -> Solution:
        share, demands = self.short / (self.short + self.spare), scenarios.values[:, 0]
        order = np.quantile(demands, share, weights=scenarios.weights, method="inverted_cdf")
        decision = {"order": float(order)}
        return Solution(decision, self.evaluate(decision, scenarios).value)

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        lacking = rows.values[:, 0] - decision["order"]
        return Outcomes(np.maximum(self.short * lacking, -self.spare * lacking))


@dataclass(frozen=True)
class KnownProblem:
    """A problem on normal rows, with the true gap of any decision."""

    problem: Problem
    means: Vector
    loadings: Matrix
    true_gap: Callable[[Vector], float]

    def draw(self, process: str, rng: np.random.Generator) -> Matrix:
        noise = rng.standard_normal((_WARM_UP + _ROWS, len(self.loadings)))
        return self.means + PROCESSES[process](noise)[-_ROWS:] @ self.loadings


def known_newsvendor() -> KnownProblem:
    problem, mean, spread = Newsvendor(), 100.0, 20.0
    both = problem.short + problem.spare

    def cost(z: float) -> float:
        return float(spread * (problem.spare * z + both * (norm.pdf(z) - z * norm.sf(z))))

    least = cost(norm.ppf(problem.short / both))
    return KnownProblem(
        problem,
        np.array([mean]),
        np.array([[spread]]),
        lambda x: cost((x[0] - mean) / spread) - least,
    )


def known_portfolio() -> KnownProblem:
    """The built-in portfolio problem on six assets that share a market factor."""
    assets, risk_weight, alpha, budget, cap = 6, 0.3, 0.05, 1000, 0.5
    (problem,) = load_problem(
        "portfolio", risk_weight=risk_weight, alpha=alpha, budget=budget, cap=cap
    )
    spreads = np.linspace(0.02, 0.05, assets)
    means, loadings = 0.15 * spreads, np.vstack([0.6 * spreads, np.diag(0.8 * spreads)])
    aversion = risk_weight * norm.pdf(norm.ppf(alpha)) / alpha

    def loss(shares: Vector) -> float:
        return float(budget * (aversion * np.linalg.norm(loadings @ shares) - means @ shares))

    invested = {"type": "eq", "fun": lambda shares: shares.sum() - 1}
    even = np.full(assets, 1 / assets)
    least = minimize(loss, even, bounds=[(0, cap)] * assets, constraints=invested, tol=1e-10).fun
    return KnownProblem(problem, means, loadings, lambda x: loss(x / budget) - least)


def simulate(
    known: KnownProblem, process: str, size: int | None, trials: int, **options: int
) -> Matrix:
    """The true gap, the interval's upper end and its block length, for each of some histories.

    The set has `size` random rows. With None it has all, which is what a tuned set comes close to.
    """
    rng, found = np.random.default_rng(0), []
    whole = Selection(np.arange(_ROWS), np.full(_ROWS, 1 / _ROWS), list(range(_ROWS)), "all-rows")
    for seed in range(trials):
        data = known.draw(process, rng)
        chosen = select(data, size, "random", seed=seed) if size else whole
        scenarios = Scenarios.among(Rows.of(data), chosen.indices, chosen.probabilities)
        decision = np.array(list(known.problem.solve(scenarios).decision.values()))
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            gap = optimality_gap(known.problem, data, chosen, seed=seed, **options)
        found.append((known.true_gap(decision), gap.high, gap.block))
    return np.array(found)


def measure_gap_coverage() -> Iterator[Measurement]:
    """Yield the coverage at a nominal 95%, and the median upper end beside the median true gap."""
    for name, known, trials in (
        ("newsvendor", known_newsvendor(), 400),
        ("portfolio", known_portfolio(), 100),
    ):
        for process in PROCESSES:
            ways: list[tuple[int | None, dict[str, int]]] = [(_SIZE, {}), (None, {})]
            if name == "newsvendor":
                ways.append((None, {"batches": 5}))
            if process != "independent":
                ways += [(_SIZE, {"block": 1}), (None, {"block": 1})]
            for size, options in ways:
                true, high, block = simulate(known, process, size, trials, **options).T
                share, judged = float(np.mean(true <= high)), "block" not in options
                chosen = f"{size} random rows" if size else "all rows"
                setting = "".join(f", {key}={value}" for key, value in options.items())
                yield Measurement(
                    f"gap, {name}, {process}, {chosen}{setting}",
                    f"{share:.1%} of {trials}; up to {np.median(high):.3g} for a true "
                    f"{np.median(true):.3g}; blocks of {np.median(block):.0f}",
                    f"≥ {_TARGET:.0%}" if judged else "",
                    share >= _TARGET if judged else None,
                )
