"""The mix of expectation and conditional value at risk, for outcomes of which more is better."""

from dataclasses import dataclass

import numpy as np

from methods.arrays import Vector


@dataclass(frozen=True, eq=False)
class Tail:
    """The worst `alpha` of some weighted outcomes."""

    value_at_risk: float
    contributions: Vector
    """Each outcome's term of the Rockafellar–Uryasev formula; their weighted mean is the CVaR."""
    cvar: float

    @classmethod
    def of(cls, outcomes: Vector, weights: Vector, alpha: float) -> "Tail":
        """The outcome on the tail's edge counts with the fraction of its weight that fits."""
        order = np.argsort(outcomes)
        edge = min(int(np.searchsorted(weights[order].cumsum(), alpha)), len(order) - 1)
        value_at_risk = float(outcomes[order[edge]])
        contributions = value_at_risk - np.maximum(value_at_risk - outcomes, 0) / alpha
        return cls(value_at_risk, contributions, float((weights * contributions).sum()))
