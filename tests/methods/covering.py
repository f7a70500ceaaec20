"""A problem class as a user would write it, which any uncovered row makes infeasible."""

import numpy as np

from methods import Evaluation, Problem, Solution


class Covering(Problem):
    """Own enough for every scenario."""

    sense = "min"

    def solve(self, scenarios):
        return Solution({"own": scenarios.values.max()}, scenarios.values.max())

    def evaluate(self, decision, rows):
        own = decision["own"]
        return Evaluation(own, np.full(len(rows), own), rows.values[:, 0] > own)
