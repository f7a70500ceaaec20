"""The decisions that one variant has produced, and what the data say of each."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Matrix, Vector
from methods.problem import Decision, Problem
from methods.rows import Rows

_MOST_RIVALS = 40
_CLOSENESS = 0.02  # of a difference's deviation: rivals nearer than this count as equally close


@dataclass(frozen=True, eq=False)
class Verdict:
    """A decision judged on all the data, in terms of which more is better."""

    value: float
    contributions: Vector
    infeasible: NDArray[np.bool_]
    features: Matrix | None

    @property
    def feasible(self) -> bool:
        return not self.infeasible.any()


class Pool:
    def __init__(self, problem: Problem, rows: Rows) -> None:
        self._problem, self._rows = problem, rows
        self._sign = 1 if problem.sense == "max" else -1
        self._verdicts: dict[tuple[str, ...], Verdict] = {}
        self._views: list[Vector] = []

    def judge(self, chosen: Indices, probabilities: Vector) -> Verdict:
        """Solve on a set, which is the only solving that the method does, and pool the decision."""
        scenarios = self._rows.take(chosen, probabilities)
        decision = self._problem.solve(scenarios).decision
        key = tuple(f"{decision[name] + 0.0:.9g}" for name in sorted(decision))
        if key not in self._verdicts:
            self._verdicts[key] = self._evaluate(decision, self._rows)
        verdict = self._verdicts[key]

        # A risk measure judges a row by the others. So a set can prefer a decision for having its
        # own idea of where the tail begins, and that view of it must be outranked as well.
        if verdict.feasible:
            own = self._evaluate(decision, scenarios).contributions
            if not np.allclose(own, verdict.contributions[chosen], rtol=1e-6, atol=0):
                weights = np.bincount(chosen, probabilities, len(self._rows)).astype(float)
                seen = self._evaluate(decision, replace(self._rows, weights=weights))
                self._views.append(seen.contributions)
        return verdict

    @property
    def best(self) -> Verdict | None:
        feasible = (each for each in self._verdicts.values() if each.feasible)
        return max(feasible, key=lambda each: each.value, default=None)

    def leads(self, margin: float) -> list[Vector]:
        """For each close rival, what every row adds to the best decision's lead over it.

        A set's mean of it is at least 0 when the set shows 1 + `margin` times the true lead. The
        closer the rival, the larger the scale.
        """
        if (best := self.best) is None:
            return []
        weights = self._rows.weights
        rivals = [each.contributions for each in self._verdicts.values() if each.feasible]
        differences = best.contributions - np.array([*rivals, *self._views])
        differences /= np.abs(best.contributions).max() or 1.0
        gaps = np.einsum("kn,n->k", differences, weights)
        deviations = np.sqrt(np.einsum("kn,n->k", (differences - gaps[:, None]) ** 2, weights))
        distinct = deviations > 1e-9
        gaps = gaps.clip(min=0)
        return [
            (differences[k] - (1 + margin) * gaps[k]) / (gaps[k] + _CLOSENESS * deviations[k])
            for k in np.argsort(gaps, kind="stable")
            if distinct[k]
        ][:_MOST_RIVALS]

    def _evaluate(self, decision: Decision, rows: Rows) -> Verdict:
        evaluation = self._problem.evaluate(decision, rows)
        infeasible = evaluation.infeasible
        return Verdict(
            self._sign * evaluation.value,
            self._sign * evaluation.contributions,
            np.zeros(len(rows), dtype=bool) if infeasible is None else infeasible,
            evaluation.features,
        )
