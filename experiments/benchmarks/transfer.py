"""How well problem-driven sets serve portfolio models that they were not selected for."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from evaluation import load_problem
from evaluation.problems.portfolio import RISK_WEIGHTS
from experiments.benchmarks.measure import Measurement
from methods import Problem, Rows, Scenarios, Selection, select
from methods.arrays import Matrix

_DIMENSIONS, _SIZES, _SEEDS = (10, 20, 25), (10, 20, 50, 100), 3
_MODELS: dict[str, dict[str, float | list[float]]] = {
    "its own risk weights": {},
    "risk weights halfway between": {
        "risk_weight": [(a + b) / 2 for a, b in pairwise(RISK_WEIGHTS)]
    },
    "cap 0.15, alpha 0.1": {"cap": 0.15, "alpha": 0.1},
}


def measure_transfer(returns: Matrix) -> Iterator[Measurement]:
    """Median (mean) errors on the paper's grid, as far as the data have the columns for it."""
    widths = sorted({min(dimension, returns.shape[1]) for dimension in _DIMENSIONS})
    samples, own = [Rows.of(returns[:, :width]) for width in widths], load_problem("portfolio")
    driven = {
        rows: [
            select(rows, size, "problem-driven", problem=own, seed=seed)
            for size, seed in product(_SIZES, range(_SEEDS))
        ]
        for rows in samples
    }
    forward = {rows: [select(rows, size) for size in _SIZES] for rows in samples}
    for name, parameters in _MODELS.items():
        problems = load_problem("portfolio", **parameters)
        ours, theirs = (
            np.concatenate([_errors(problems, rows, sets[rows]) for rows in samples])
            for sets in (driven, forward)
        )
        yield Measurement(name, f"{_summary(ours)} against fast-forward's {_summary(theirs)}")
    least = min(
        each.effective_size / len(each.indices) for sets in driven.values() for each in sets
    )
    yield Measurement("least effective size", f"{least:.2f} S", "≥ S/3", least >= 1 / 3)


def _errors(problems: Sequence[Problem], rows: Rows, sets: list[Selection]) -> list[float]:
    errors = []
    for problem in problems:
        optimum = problem.solve(Scenarios.whole(rows)).value
        for chosen in sets:
            solution = problem.solve(Scenarios.among(rows, chosen.indices, chosen.probabilities))
            errors.append(max(optimum - problem.evaluate(solution.decision, rows).value, 0))
    return errors


def _summary(errors: Matrix) -> str:
    return f"{np.median(errors):.3f} ({errors.mean():.3f})"
