"""The mix of expectation and conditional value at risk, for outcomes of which more is better."""

from dataclasses import dataclass

import numpy as np

from methods.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Tail:
    """Some weighted outcomes, and the worst `alpha` of them."""

    outcomes: Vector
    weights: Vector
    alpha: float
    value_at_risk: float

    @classmethod
    def of(cls, outcomes: Vector, weights: Vector, alpha: float) -> "Tail":
        order = np.argsort(outcomes)
        order = order[weights[order] > 0]
        edge = min(int(np.searchsorted(weights[order].cumsum(), alpha)), len(order) - 1)
        return cls(outcomes, weights, alpha, float(outcomes[order[edge]]))

    @property
    def mean(self) -> float:
        return float((self.weights * self.outcomes).sum())

    @property
    def cvar(self) -> float:
        """The tail's mean. The outcome on its edge counts with the part of its weight that fits."""
        return float((self.weights * self.mix(1)).sum())

    def mix(self, risk_weight: float) -> Vector:
        """Each outcome's term of (1 − W)·mean + W·CVaR (Rockafellar and Uryasev 2000)."""
        shortfalls = np.maximum(self.value_at_risk - self.outcomes, 0)
        terms = self.value_at_risk - shortfalls / self.alpha
        return (1 - risk_weight) * self.outcomes + risk_weight * terms

    def features(self, risk_weight: float, slopes: Matrix | None) -> Matrix:
        """The slopes of `mix` from those of the outcomes, and then which are in the tail."""
        inside = (self.outcomes <= self.value_at_risk)[:, None]
        factors = 1 - risk_weight + risk_weight / self.alpha * inside
        return np.hstack([*([] if slopes is None else [factors * slopes]), risk_weight * inside])
