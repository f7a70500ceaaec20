"""`problem-driven` for a chronological problem, which chooses the assignment as well as the rows.

The first rounds each fit a whole new assignment to the traits of the decisions so far. A solver
exploits whatever a few periods leave out, so their decisions scatter. The other rounds change the
best assignments a little at a time, and keep a change only if its decision does better on the full
horizon. Where the cost is convex, a mix of the decisions is better than any, and is aimed at.
"""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.errors import NoOptimumError, warn
from methods.method import Choice, Request, Round
from methods.problem import Solution
from methods.search.assigning import Aims, Assignment, Rules, improve, nudge, reassign
from methods.search.bundle import Bundle
from methods.search.cells import choose_around
from methods.search.study import Judgement, Traits, data_traits, study_of
from methods.search.time_limit import TimeLimitReached, stopping_after
from methods.selectors.reduction import ReductionOptions, choose_forward

_FITTING = 0.4  # the share of the rounds that fit a new assignment
_TRIES, _BLIND_TRIES = 12, 2  # changes a round: with cuts that rule most out, and without
_STALE, _PROGRESS = (
    3,
    2e-4,
)  # rounds in which an assignment must gain this share, or the next has its turn
_FIRST_AIM, _MIXES, _MIXED = 3, 2, 25  # the round; mixes a round; the best decisions that they take
_UNIT = 0.03  # the share of the objective by which an error in a feature counts 1
_CLOSE = 0.02  # the share by which a decision is worse than the best when its traits count half
_WEIGHTLESS = 1e-6  # of the largest weight: such a row only binds, and is not in the first set
_TOTALS, _GAINS, _LIKENESS = 32, 6, 12  # principal components


@dataclass(eq=False)
class _Trial:
    assignment: Assignment
    judged: list[Judgement]
    traits: Traits | None = field(default=None)
    idle: int = 0
    """For how many rounds changes to it have brought next to nothing."""

    @property
    def cost(self) -> float:
        return sum(each.cost for each in self.judged)

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Feasibility comes first, then the limits on risk, and then the cost."""
        evaluations = [each.evaluation for each in self.judged]
        is_infeasible = any(np.any(each.infeasible) for each in evaluations)
        return is_infeasible, sum(r.breach for each in evaluations for r in each.risks), self.cost


class SequenceSearch:
    """A search for the assignment whose decisions do best on the full horizon."""

    def __init__(self, request: Request) -> None:
        self._request, self._rng, self._began = request, request.rng, time.monotonic()
        self._seasons = request.rows.by_season()
        self._rules, self._start = _rules(request, self._seasons), _first_assignment(request)
        self._bundles = [Bundle() for _ in request.problems]
        self._failure: NoOptimumError | None = None
        self._lessons: list[_Trial] = []
        self._heads: list[_Trial] = []
        self._ideal: _Trial | None = None

    def run(self, rounds: int, patience: int) -> Choice:
        """Search until the rounds, the patience or the time run out."""
        try:
            with stopping_after(self._request.deadline.left):
                return self._search(rounds, patience)
        except TimeLimitReached:
            return self.so_far()

    def _search(self, rounds: int, patience: int) -> Choice:
        request = self._request
        self._studies = [study_of(problem, request.rows) for problem in request.problems]
        fitting, last_better = math.ceil(_FITTING * rounds), 0
        for number in range(rounds + 1):
            if number and request.deadline.passed:
                return self.so_far()
            before = self._best
            heads = [each for each in self._heads if each.idle < _STALE]
            if number <= fitting or not heads:
                self._fit(number)
            else:
                self._climb(min(heads, key=lambda each: each.rank))
            if number >= _FIRST_AIM and all(each.has_slopes for each in self._studies):
                self._mix()
            if self._best and (progress := request.control.progress):
                value = math.fsum(each.evaluation.value for each in self._best.judged)
                value = math.nan if self._best.rank[0] else value  # which holds a penalty
                progress(Round(number, value, time.monotonic() - self._began, None))
            last_better = number if self._best is not before else last_better
            if number - max(last_better, fitting) >= patience:
                break
        if not (best := self._best):
            raise NoOptimumError(
                f"none of the sets tried has an optimum. On the last: {self._failure}"
            )
        if best.rank[:2] > (False, 0):
            message = (
                "the best set's decision is infeasible, or breaks a limit, on the full horizon."
            )
            warn(f"{message} Try a larger `size`.")
        return self._choice(best.assignment)

    def so_far(self) -> Choice:
        """Return the best assignment that has been judged, or else the first."""
        best = self._best
        return replace(self._choice(best.assignment if best else self._start), status="time_limit")

    @property
    def _best(self) -> _Trial | None:
        return min(self._heads, key=lambda each: each.rank, default=None)

    def _fit(self, number: int) -> None:
        best, assignment = self._best, self._start
        if number:
            heat = 10 ** self._rng.uniform(-2.5, -1.5)
            assignment = reassign(
                best.assignment if best else assignment, self._aims(), self._rules, self._rng, heat
            )
        if trial := self._try(assignment, None):
            self._learn(trial)
            self._heads.append(trial)

    def _climb(self, head: _Trial) -> None:
        """Try small changes to an assignment, and go on from each that does better."""
        rng, first, place = self._rng, head, self._heads.index(head)
        aims = self._aims()
        for _ in range(_TRIES if all(each.has_slopes for each in self._studies) else _BLIND_TRIES):
            if rng.random() < 1 / 4:
                assignment = improve(
                    head.assignment, self._aims(), self._rules, rng, 2 ** int(rng.integers(1, 6))
                )
            else:
                assignment = nudge(head.assignment, aims.likeness, self._rules, rng)
            if self._request.deadline.passed:
                return
            if (trial := self._try(assignment, head)) and trial.rank < head.rank:
                head = self._heads[place] = trial
        is_gain = head.rank[:2] < first.rank[:2] or first.cost - head.cost > _PROGRESS * abs(
            head.cost
        )
        head.idle = 0 if is_gain else first.idle + 1
        if head is not first:
            self._learn(head)

    def _try(self, assignment: Assignment, rival: _Trial | None) -> _Trial | None:
        """Solve and judge an assignment, unless it has no optimum or cannot beat the `rival`."""
        request, like = self._request, rival or self._best
        if rival and assignment is rival.assignment:
            return None
        choice = self._choice(assignment)
        scenarios = replace(
            request.scenarios(assignment.chosen, choice.probabilities),
            assigned=assignment.scenarios,
        )
        try:
            solutions = [
                study.solve(scenarios, like.judged[k].solution if like else None)
                for k, study in enumerate(self._studies)
            ]
        except NoOptimumError as failure:
            self._failure = failure
            return None
        floor = sum(b.floor(_point(s)) for b, s in zip(self._bundles, solutions, strict=True))
        if rival and floor >= rival.cost - 1e-5 * abs(rival.cost) and not rival.rank[0]:
            return None
        return self._judge(assignment, solutions)

    def _judge(self, assignment: Assignment, solutions: list[Solution]) -> _Trial:
        judged = [study.judge(each) for study, each in zip(self._studies, solutions, strict=True)]
        for bundle, each in zip(self._bundles, judged, strict=True):
            bundle.add(_point(each.solution), each.cost, each.slopes)
        return _Trial(assignment, judged)

    def _mix(self) -> None:
        """Move the best known decision, which no set need give, halfway to the cuts' best mix."""
        known = sorted(self._lessons, key=lambda each: each.rank)[:_MIXED]
        if not known or math.isinf(known[0].cost):
            return
        ideal = known[0]
        for _ in range(_MIXES):
            solutions = []
            for k, (bundle, own) in enumerate(zip(self._bundles, ideal.judged, strict=True)):
                mix = bundle.best_mix(np.array([_point(each.judged[k].solution) for each in known]))
                halfway = zip(own.solution.decision, (mix + _point(own.solution)) / 2, strict=True)
                solutions.append(replace(own.solution, decision=dict(halfway)))
            ideal = min(ideal, self._judge(ideal.assignment, solutions), key=lambda each: each.rank)
        if ideal is not known[0]:
            self._lessons = [each for each in self._lessons if each is not self._ideal]
            self._learn(ideal)
            self._ideal = ideal

    def _learn(self, trial: _Trial) -> None:
        found = [
            study.traits(each) for study, each in zip(self._studies, trial.judged, strict=True)
        ]
        if known := [each for each in found if each]:
            costs, totals, gains = zip(*(vars(each).values() for each in known), strict=True)
            trial.traits = Traits(np.sum(costs, axis=0), np.hstack(totals), np.hstack(gains))
            self._lessons.append(trial)

    def _aims(self) -> Aims:
        """Pool the traits of the best decisions, with random emphasis."""
        rng, count = self._rng, len(self._request.rows)
        data = data_traits(self._request.rows, 1.0).totals
        lessons = sorted(self._lessons, key=lambda each: each.rank)
        known = [(each.cost, each.traits) for each in lessons if each.traits]
        cost, own = known[0] if known else (1.0, Traits(np.zeros(count), data, data))
        known = known or [(cost, own)]
        scale = abs(cost) or float(np.abs(own.costs).sum()) or 1.0
        gaps = np.array([max(each - cost, 0) for each, _ in known]) / scale
        pooled = [each for _, each in known[: rng.integers(2, 9)]]
        unit, say = _UNIT * scale * len(pooled) ** 0.5, 1 / (1 + gaps / _CLOSE)
        gains = np.hstack([w * each.gains for w, each in zip(say, pooled, strict=False)]) / unit
        gains *= rng.uniform(1, 2.5)
        # A wild feature, such as the lost load of a poor decision, must not drown the others.
        taming = rng.uniform(0, 0.1) * count * len(pooled) ** 0.5
        totals = [
            w * each.totals / np.hypot(unit, taming * each.totals.std(axis=0))
            for w, each in zip(say, pooled, strict=False)
        ]
        features = _principal(np.hstack([*totals, gains, data]), _TOTALS)
        # The assignment should show each rival to be at least as much worse as it is.
        leads = np.column_stack([each.costs - own.costs for _, each in known]) / scale
        units = np.hypot(_UNIT, 0.05 * count * leads.std(axis=0))
        margins = rng.random() * gaps.clip(max=0.05) / units
        likeness = rng.uniform(0.3, 1) * features[:, :_LIKENESS]
        return Aims(leads / units, margins, features, _principal(gains, _GAINS), likeness)

    def _choice(self, assignment: Assignment) -> Choice:
        probabilities = np.bincount(assignment.scenarios, self._request.weights).astype(float)
        for members in self._seasons:
            own = np.isin(assignment.chosen, members)
            share = probabilities[own].sum() if len(self._seasons) > 1 else 1
            probabilities[own] = share * self._request.limits.impose(probabilities[own] / share)
        return Choice(
            assignment.chosen, probabilities, played_by=assignment.chosen[assignment.scenarios]
        )


def _point(solution: Solution) -> Vector:
    return np.array(list(solution.decision.values()))


def _principal(columns: Matrix, most: int) -> Matrix:
    """Return the leading principal components, which keep most of every sum of squares."""
    centred = columns - columns.mean(axis=0)
    if not centred.size:
        return centred
    vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return vectors[:, :most] * sizes[:most]


def _rules(request: Request, seasons: list[Indices]) -> Rules:
    codes, counts = np.zeros(len(request.rows), dtype=np.int64), np.array(list(map(len, seasons)))
    for code, members in enumerate(seasons):
        codes[members] = code
    least, greatest = request.limits.between(request.size)
    fewest, most = np.floor(least * counts + 1e-9), np.ceil(greatest * counts - 1e-9)
    return Rules(codes, request.forced, fewest.astype(np.int64), most.astype(np.int64))


def _first_assignment(request: Request) -> Assignment:
    """Return `fast-forward`'s set in each season, with its assignment by distance."""
    chosen, probabilities = [], []
    for season in request.rows.by_season():
        weights = request.weights[season]
        is_candidate = (weights > _WEIGHTLESS * weights.max()) | np.isin(season, request.forced)
        members = season[is_candidate] if is_candidate.sum() >= request.size else season
        part = request.among(members, request.size)
        choice = choose_around(part, lambda rest: choose_forward(rest, ReductionOptions()))
        chosen.append(members[choice.indices])
        within = request.limits.impose(choice.probabilities)
        probabilities.append(weights.sum() * within)
    scenarios = request.scenarios(np.concatenate(chosen), np.concatenate(probabilities))
    return Assignment(scenarios.indices, scenarios.assignment)
