"""A problem, a method and data, in a module that workers can import without MLflow."""

from experiments.datasets.returns import generate_returns
from methods import Outcomes, SeparableProblem, Solution

RETURNS = generate_returns(60, 5)


class Forecast(SeparableProblem):
    sense = "min"

    def __init__(self, scale=1):
        self.scale = scale

    def solve(self, scenarios):
        decision = {"level": scenarios.probabilities @ scenarios.values[:, 0]}
        return Solution(decision, self.evaluate(decision, scenarios).value)

    def outcomes(self, decision, rows):
        return Outcomes(self.scale * (rows.values[:, 0] - decision["level"]) ** 2)


def latest(data, size, skip=0):
    return range(len(data) - size - skip, len(data) - skip)
