"""The decisions that one variant has produced, and what the data say of each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Matrix, Vector
from methods.method import Request
from methods.problem import Decision, Outcomes, Problem, is_chronological, is_separable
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
    outcomes: Outcomes | None

    @property
    def feasible(self) -> bool:
        return not self.infeasible.any()


class Pool:
    """The decisions that one variant has made on the sets tried, each judged on all the rows."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self._problem, self._request, self._rows = problem, request, request.rows
        self._sign = 1 if problem.sense == "max" else -1
        self._verdicts: dict[tuple[str, ...], Verdict] = {}
        self._views: list[Vector] = []

    def judge(self, chosen: Indices, probabilities: Vector) -> Verdict:
        """Solve on a set, which is the only solving that the method does, and pool the decision."""
        scenarios = self._request.scenarios(chosen, probabilities)
        decision = self._problem.solve(scenarios).decision
        key = tuple(f"{decision[name] + 0.0:.9g}" for name in sorted(decision))
        if key not in self._verdicts:
            self._verdicts[key] = self._evaluate(decision, self._rows)
        verdict = self._verdicts[key]

        # A risk measure judges a row by the others. So a set can prefer a decision for having its
        # own idea of where the tail begins, and that view of it must be outranked as well.
        if verdict.feasible and not is_chronological(self._problem):
            known = verdict.outcomes
            own = self._evaluate(decision, scenarios, known and known.take(chosen)).contributions
            if not np.allclose(own, verdict.contributions[chosen], rtol=1e-6, atol=0):
                weights = np.bincount(chosen, probabilities, len(self._rows)).astype(float)
                seen = self._evaluate(decision, replace(self._rows, weights=weights), known)
                self._views.append(seen.contributions)
        return verdict

    @property
    def best(self) -> Verdict | None:
        feasible = (each for each in self._verdicts.values() if each.feasible)
        return max(feasible, key=lambda each: each.value, default=None)

    def leads(self, margin: float) -> list[Vector]:
        """Give, for each close rival, what every row adds to the best decision's lead over it.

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

    def _evaluate(self, decision: Decision, rows: Rows, known: Outcomes | None = None) -> Verdict:
        """Judge a decision. A separable problem need not work out `known` outcomes again."""
        problem: Any = self._problem
        if is_separable(problem):
            known = known or problem.outcomes(decision, rows)
            evaluation = problem.summarise(decision, known, rows.weights)
        else:
            evaluation = problem.evaluate(decision, rows)
        infeasible = evaluation.infeasible
        return Verdict(
            self._sign * evaluation.value,
            self._sign * evaluation.contributions,
            np.zeros(len(rows), dtype=bool) if infeasible is None else infeasible,
            evaluation.features,
            known,
        )
