"""The decisions that one variant has produced, and what the data say of each."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Matrix, Vector
from methods.lp.cuts import Cuts, gives_cuts
from methods.method import Request
from methods.problem import Decision, Evaluation, Outcomes, is_separable
from methods.rows import Rows
from methods.search.racing import Entrant, Race
from methods.search.spreading import RunPieces
from methods.search.time_limit import check_time

DOUBTS = 2
"""The standard errors by which an estimate may be off."""

_MOST_RIVALS, _MOST_FEATURES = 40, 101
_OPEN_DIRECTIONS = 5  # evaluations that may go to making the bound finite
_CLOSENESS = 0.02  # of a difference's deviation: rivals nearer than this count as equally close


@dataclass(eq=False)
class Verdict:
    """A decision judged on all the data, in terms of which more is better."""

    entrant: Entrant
    sign: int
    evaluation: Evaluation
    outcomes: Outcomes | None = None
    doubt: float = 0.0
    """The standard error of `value`, while some rows' outcomes are estimates."""
    exact: bool = True

    @property
    def is_sampled(self) -> bool:
        """Whether it has been judged on all rows or on a random sample. Cuts alone flatter it."""
        return self.exact or self.entrant.lanes > 0

    @property
    def value(self) -> float:
        return self.sign * self.evaluation.value

    @property
    def contributions(self) -> Vector:
        return self.sign * self.evaluation.contributions

    @property
    def infeasible(self) -> NDArray[np.bool_]:
        rows = self.evaluation.infeasible
        return np.zeros(len(self.evaluation.contributions), dtype=bool) if rows is None else rows

    @property
    def breach(self) -> float:
        """By how much it breaks the chance and CVaR constraints, in all."""
        return math.fsum(risk.breach for risk in self.evaluation.risks)

    @property
    def feasible(self) -> bool:
        return not self.infeasible.any() and not self.breach

    @property
    def features(self) -> Matrix | None:
        features = self.evaluation.features
        return None if features is None else features[:, -_MOST_FEATURES:]


class Pool:
    """The decisions that one variant has made on the sets tried, each judged on all the rows."""

    def __init__(self, request: Request, variant: int, run: RunPieces) -> None:
        problem: Any = request.problems[variant]
        self._problem, self._request, self._rows = problem, request, request.rows
        self.is_quick = is_separable(problem) and problem.quick
        self._race = (
            Race(request, variant, run) if is_separable(problem) and not self.is_quick else None
        )
        self.verdicts: dict[tuple[str, ...], Verdict] = {}
        self._bound = math.inf
        self._views: list[Vector] = []

    @property
    def has_cuts(self) -> bool:
        """Whether the second stage is an LP, and all rows have been feasible for some decision."""
        return bool(self._race and self._race.cuts)

    def judge(self, chosen: Indices, probabilities: Vector) -> tuple[Verdict, float]:
        """Solve on a set, which is the only solving that the method does, and pool the decision.

        Also give the value that the set itself sees in it.
        """
        check_time()
        scenarios = self._request.scenarios(chosen, probabilities)
        solution = self._problem.solve(scenarios)
        decision, verdict = solution.decision, self.verdict_on(solution.decision, chosen)

        # A risk measure judges a row by the others. So a set can prefer a decision for having its
        # own idea of where the tail begins, and that view of it must be outranked as well.
        if verdict.feasible:
            known = verdict.outcomes
            own = self._evaluate(decision, scenarios, known and known.take(chosen)).contributions
            if not np.allclose(own, verdict.evaluation.contributions[chosen], rtol=1e-6, atol=0):
                weights = np.bincount(chosen, probabilities, len(self._rows)).astype(float)
                seen = self._evaluate(decision, replace(self._rows, weights=weights), known)
                self._views.append(verdict.sign * seen.contributions)
        return verdict, solution.value

    def verdict_on(self, decision: Decision, chosen: Indices) -> Verdict:
        """Give the pool's verdict on a decision, which is first made on few rows if it can be."""
        key = tuple(f"{decision[name] + 0.0:.9g}" for name in sorted(decision))
        if key in self.verdicts:
            return self.verdicts[key]
        entrant, race, reference = Entrant(decision), self._race, self._reference
        # A level of risk turns on single rows, so it cannot be estimated.
        if race and reference and not reference.evaluation.risks:
            entrant = race.start(decision, chosen)
        elif race:
            race.finish(entrant)
        verdict = self.verdicts[key] = self._verdict(entrant)
        if math.isinf(verdict.doubt):
            self.refine(verdict, fully=False)
        if race and not race.cuts and not verdict.infeasible.any():
            self._start_cuts(race, verdict.sign)
        return verdict

    def refine(self, verdict: Verdict, *, fully: bool) -> None:
        """Judge a decision on more rows, or on all of them."""
        if verdict.exact or not self._race:
            return
        reference = self._reference
        if fully or not reference or not reference.outcomes or verdict.infeasible.any():
            self._race.finish(verdict.entrant)
        else:
            self._race.advance(verdict.entrant, reference.outcomes)
        vars(verdict).update(vars(self._verdict(verdict.entrant)))
        if math.isinf(verdict.doubt):
            self.refine(verdict, fully=True)
        elif verdict.exact and self._race.cuts:  # its cuts improve every estimate
            for other in [each for each in self.verdicts.values() if not each.exact]:
                vars(other).update(vars(self._verdict(other.entrant)))

    @property
    def bound(self) -> float:
        """A value that the cuts prove no decision can beat. If one has, they prove nothing."""
        best = self._reference
        if best and best.value - self._bound > 1e-6 * np.abs(best.contributions).mean():
            return math.inf
        return self._bound

    @property
    def slack(self) -> float:
        """The share of its value by which the best decision so far falls short of the bound."""
        best = self.best
        return (self.bound - best.value) / (abs(best.value) or 1.0) if best else math.inf

    def tighten(self) -> bool:
        """Judge the decision that the cuts hold to be best, if there is one, as Benders does."""
        if aim := self._solve_master():
            self.refine(self.verdict_on(aim, np.zeros(1, dtype=np.int64)), fully=True)
            self._solve_master()
        return bool(aim)

    def settle_bound(self) -> None:
        """Bring the bound up to date, and close the directions that the cuts leave open."""
        self._solve_master()
        for _ in range(_OPEN_DIRECTIONS):
            if math.isfinite(self._bound) or not self.tighten():
                return

    def _solve_master(self) -> Decision | None:
        cuts, best = self._race and self._race.cuts, self.best
        if not cuts or not best:
            return None
        value, aim = cuts.bound(best.entrant.decision)
        self._bound = min(self._bound, best.sign * value)
        return aim

    @property
    def best(self) -> Verdict | None:
        """The decision that is best beyond doubt."""
        seen = (v for v in self.verdicts.values() if v.feasible and v.is_sampled)
        return max(seen, key=lambda each: each.value - DOUBTS * each.doubt, default=None)

    def leads(self, margin: float) -> list[Vector]:
        """Give, for each close rival, what every row adds to the best decision's lead over it.

        A set's mean of it is at least 0 when the set shows 1 + `margin` times the true lead. The
        closer the rival, the larger the scale.
        """
        if (best := self.best) is None:
            return []
        weights = self._rows.weights
        rivals = [each.contributions for each in self.verdicts.values() if each.feasible]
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

    @property
    def _reference(self) -> Verdict | None:
        """The best decision that is known to be feasible on every row."""
        known = (each for each in self.verdicts.values() if each.exact and each.feasible)
        return max(known, key=lambda each: each.value, default=None)

    def _start_cuts(self, race: Race, sign: int) -> None:
        stage = self._problem.first_stage(self._rows)
        parts = [part for each in self.verdicts.values() for _, part in each.entrant.parts]
        if stage and all(map(gives_cuts, parts)):
            race.cuts = Cuts(stage, self._rows.weights, sign)
            for each in self.verdicts.values():
                race.cuts.set(each.entrant.decision, each.entrant.parts)

    def _verdict(self, entrant: Entrant) -> Verdict:
        outcomes, doubt, exact = None, 0.0, True
        if self._race:
            reference, exact = self._reference, self._race.is_finished(entrant)
            outcomes, doubt = self._race.estimate(
                entrant, reference.outcomes if reference else None
            )
        elif self.is_quick:
            outcomes = self._problem.outcomes(entrant.decision, self._rows)
        evaluation = self._evaluate(entrant.decision, self._rows, outcomes)
        sign = 1 if self._problem.sense == "max" else -1  # which some learn from their first row
        return Verdict(entrant, sign, evaluation, outcomes, doubt, exact)

    def _evaluate(self, decision: Decision, rows: Rows, known: Outcomes | None) -> Evaluation:
        if known:
            return self._problem.summarise(decision, known, rows.weights)
        return self._problem.evaluate(decision, rows)
