"""Fill numba's cache, so that the tests' many processes do not all compile the same kernels."""

import warnings

import numpy as np

from evaluation import load_problem
from evaluation.scoring import distances
from methods import ChronologicalProblem, Evaluation, Rows, Solution, bind, select
from methods.pipeline import Selector
from methods.registry import METHODS


class Nothing(ChronologicalProblem):
    sense = "min"

    def solve(self, scenarios):
        return Solution({"size": 0}, 0)

    def evaluate(self, decision, rows):
        return Evaluation(0, rows.values[:, 0])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = Rows.of(np.random.default_rng(0).normal(0, 0.1, (7, 2)))
    problems = load_problem("portfolio", cap=1, risk_weight=0.5)
    for method in METHODS:
        for mode in "free", "bounded", "equal":
            distances(
                Selector.of(method, {"probabilities": mode}).run(
                    rows, 2, 0, [bind(problems, rows)]
                )[1]
            )
    select(rows, 2, "problem-driven", problem=Nothing(), rounds=1)
