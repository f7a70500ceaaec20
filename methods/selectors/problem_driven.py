"""`problem-driven`: ask the optimisation problem which rows matter to its decision.

Each round solves the problem on the current set, judges the decisions on the data, and then fits
the set so that it would rank the decisions seen so far as the data do. The best set is kept.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from methods.arrays import Indices, Matrix, Vector
from methods.call_cache import caching
from methods.errors import InputError, NoOptimumError, warn
from methods.method import Choice, Control, Method, Request, Round
from methods.options import Count, Options, Seconds
from methods.probabilities import project
from methods.problem import is_chronological
from methods.search.cells import choose_around
from methods.search.decisions import DOUBTS, Pool, Verdict
from methods.search.pinning import draw_in, edge_rows
from methods.search.spreading import RunPieces, on_processes
from methods.search.targets import broad_shape, costly_row, fit_set, set_targets
from methods.search.time_limit import TimeLimitReached, check_time, stopping_after
from methods.selectors.chronological import SequenceSearch
from methods.selectors.options import TIME_LIMIT
from methods.selectors.reduction import ReductionOptions, choose_forward

_PROBING, _AT_THE_EDGE = 0.25, 0.8  # the shares of rounds that pin a costly row, or a risk's edge
_LARGEST_SHARE = 3  # times 1/S. No larger probability means an effective size of at least S/3.
_REPEATS = 6  # rounds without a new decision that end the search
_AIMS = 2, 4, 7, 12  # rounds that also judge the decision which the cuts hold to be best
_ENOUGH, _ROUNDING = 1e-3, 1e-9  # a proven gap that ends the search, unless another is given
_FAR = 0.1  # of the rows' mean absolute contribution

_Limits = tuple[Vector, Vector]


class ProblemDrivenOptions(Options, frozen=True):
    rounds: Count = Field(40, description="The most sets to try after the first.")
    patience: Count = Field(
        20, description="Stop after so many rounds with no better decision, if they are dear."
    )
    gap: Annotated[float, Field(ge=0)] | None = Field(
        None, description="With an LP second stage, work for this proven gap, such as 0.001."
    )
    time_limit: Annotated[Seconds | None, TIME_LIMIT] = None


@dataclass(frozen=True, eq=False)
class _Trial:
    """A set, and the verdict on each variant's decision for it."""

    chosen: Indices
    probabilities: Vector
    verdicts: list[Verdict]
    own_values: list[float]
    failure: NoOptimumError | None = None
    """Why some variant has no decision on this set, which then has the least merit."""

    @property
    def is_feasible(self) -> bool:
        """Whether every variant has a decision that keeps its constraints and limits."""
        return not self.failure and all(each.feasible for each in self.verdicts)

    def merit(self, weights: Vector, doubts: float = 0) -> tuple[float, float, float]:
        """Fewer infeasible rows come first, then a smaller breach of risk, and then the value."""
        if self.failure:
            return -math.inf, -math.inf, -math.inf
        share = math.fsum(weights[each.infeasible].sum() for each in self.verdicts)
        values = (v.value + doubts * v.doubt for v in self.verdicts if not v.infeasible.all())
        return -share, -math.fsum(each.breach for each in self.verdicts), math.fsum(values)


@caching()
def choose(request: Request, options: ProblemDrivenOptions) -> Choice:
    if any(map(is_chronological, request.problems)):
        return _choose_sequence(request, options)
    start = choose_around(request, lambda part: choose_forward(part, ReductionOptions()))
    control, search = request.control, None
    workers = (
        control.workers if callable(control.workers) else partial(on_processes, control.workers)
    )
    with _noting_interrupt(control):
        if not control.interrupted:
            with workers(request.problems, request.rows) as run:
                search = _Search(request, options, run)
                with suppress(TimeLimitReached), stopping_after(request.deadline.left):
                    return search.run(start)
    if search and search.trials:
        return search.so_far()
    if not control.interrupted:
        warn(
            "the time ran out before any set had been judged, so this is the start, from "
            "fast-forward. Raise `time_limit`."
        )
    return replace(start, status="time_limit")


def _choose_sequence(request: Request, options: ProblemDrivenOptions) -> Choice:
    control, search = request.control, SequenceSearch(request)
    if options.gap is not None:
        raise InputError("no `gap` can be proved for a chronological problem. Leave it out.")
    with _noting_interrupt(control):
        if not control.interrupted:
            return search.run(options.rounds, options.patience)
    return search.so_far()


@contextmanager
def _noting_interrupt(control: Control) -> Iterator[None]:
    """End the block at Ctrl-C and note that, if the best set so far is wanted."""
    try:
        yield
    except KeyboardInterrupt:
        if not control.keep_on_interrupt:
            raise
        control.interrupted = True


class _Search:
    def __init__(self, request: Request, options: ProblemDrivenOptions, run: RunPieces) -> None:
        self._request, self._options, self._began = request, options, time.monotonic()
        self._pools = [Pool(request, variant, run) for variant in range(len(request.problems))]
        self._limits = _limits_by_row(request)
        self._required: list[int] = request.forced.tolist()
        self._edges: dict[int, float] = {}
        self._caution = 0.0
        self.trials: list[_Trial] = []

    def run(self, start: Choice) -> Choice:
        """Try sets until the rounds, the patience or the time run out, or the gap is proved."""
        request, options = self._request, self._options
        best = self._try(start.indices, start.probabilities)
        shape = broad_shape(request.points, request.weights, request.rng)
        self._tell(0)
        last_new = last_better = 0
        for number in range(1, options.rounds + 1):
            check_time()
            known, before = sum(len(pool.verdicts) for pool in self._pools), best
            self._try(*(self._drawn() if best.failure else self._next(best, shape)))
            if best.failure or sum(len(pool.verdicts) for pool in self._pools) > known:
                last_new = number
            for pool in self._pools:
                if number in _AIMS or (options.gap is not None and pool.slack > options.gap / 2):
                    pool.tighten()
            best = self._leader(fully=False)
            if self._is_enough(best):  # which is no proof until all rows have been seen
                best = self._leader(fully=True)
            if best.failure or best.verdicts != before.verdicts:
                last_better = number
            self._tell(number)
            is_stale = number - last_new >= _REPEATS or number - last_better >= options.patience
            is_dear = options.gap is None and not all(pool.is_quick for pool in self._pools)
            if self._is_enough(best) or (is_stale and is_dear and best.is_feasible):
                break
        best = self._leader(fully=True)
        for pool in self._pools:
            pool.settle_bound()
        choice = replace(_choice(best), gap=self._gap(best))
        self._warn(best, choice.gap, "Try a larger `size`, or more `rounds`")
        return choice

    def so_far(self) -> Choice:
        """Give the set that is best beyond doubt, without judging any further."""
        sampled = (t for t in reversed(self.trials) if all(v.is_sampled for v in t.verdicts))
        best = max(sampled, key=lambda each: each.merit(self._request.weights, -DOUBTS))
        choice = replace(_choice(best), status="time_limit", gap=self._proven_gap(best))
        self._warn(best, choice.gap, "Allow more time")
        return choice

    def _try(self, chosen: Indices, probabilities: Vector) -> _Trial:
        """Judge the set exactly as it would be returned: a solver's ties can turn on a bit."""
        order = np.argsort(chosen)
        chosen, probabilities = chosen[order], self._request.limits.impose(probabilities[order])
        try:
            judged = [pool.judge(chosen, probabilities) for pool in self._pools]
            trial = _Trial(
                chosen, probabilities, [v for v, _ in judged], [own for _, own in judged]
            )
        except NoOptimumError as failure:
            trial = _Trial(chosen, probabilities, [], [], failure)
        self.trials.append(trial)
        return trial

    def _leader(self, *, fully: bool) -> _Trial:
        """Give the best set, after judging further each that could be. Of equals, it is the latest.

        With cuts, a first sample is enough for a lead to stand for now, unless `fully` is set.
        """
        weights = self._request.weights
        fully = fully or not all(pool.has_cuts for pool in self._pools)
        while True:
            hopes = [each.merit(weights, DOUBTS) for each in self.trials]
            best = self.trials[max(reversed(range(len(hopes))), key=hopes.__getitem__)]
            vague = [
                (pool, verdict)
                for pool, verdict in zip(self._pools, best.verdicts, strict=False)
                if not verdict.exact and (fully or not verdict.entrant.lanes)
            ]
            if not vague:
                return best
            pool, verdict = max(vague, key=lambda pair: pair[1].doubt)
            pool.refine(verdict, fully=False)

    def _next(self, best: _Trial, shape: Matrix) -> tuple[Indices, Vector]:
        """Fit the best or the latest set to what the decisions so far have taught."""
        request, latest, rng = self._request, self.trials[-1], self._request.rng
        if latest.verdicts:
            infeasible = np.logical_or.reduce([each.infeasible for each in latest.verdicts])
            self._required = draw_in(request, self._required, infeasible)
        pinned, limits = self._at_the_edge(best, latest)
        if rng.random() < _PROBING and len(pinned) < request.size:
            costly = costly_row(self._pools, request.weights, rng)
            pinned = list(dict.fromkeys(pinned + [row for row in costly if limits[1][row]]))
        base = _with_rows(best if rng.random() < 0.5 else latest, pinned, limits)
        targets = set_targets(self._pools, shape, request.weights, rng)
        return fit_set(targets, base, len(pinned), limits, rng)

    def _at_the_edge(self, best: _Trial, latest: _Trial) -> tuple[list[int], _Limits]:
        """Give the rows to pin and the limits on probabilities, with a risk constraint in mind."""
        request, rng = self._request, self._request.rng
        is_breached = any(each.breach for each in latest.verdicts)
        seen = latest if is_breached else best
        risks = [
            (risk, pool, k)
            for pool, verdict in zip(self._pools, seen.verdicts, strict=False)
            for k, risk in enumerate(verdict.evaluation.risks)
        ]
        is_safe = not any(each.breach for each in best.verdicts)
        if not risks or (is_safe and rng.random() > _AT_THE_EDGE):
            self._edges = {}
            return self._required, self._limits
        if self._edges:  # learn from the last such round
            self._caution = (
                self._caution + 0.2 * (1 - self._caution)
                if is_breached
                else self._caution * rng.random()
            )
        risk, pool, k = max(risks, key=lambda each: (each[0].breach, rng.random()))
        earlier = [
            each.evaluation.risks[k] for each in pool.verdicts.values() if each.evaluation.risks
        ]
        least, greatest = (each.copy() for each in self._limits)
        edge, banned = edge_rows(request, risk, earlier, self._caution, greatest)
        # Earlier edges stay as cuts do, or the next decision would just break the constraint there.
        kept = [(row, p) for row, p in self._edges.items() if row not in edge and not banned[row]]
        room = max(request.size - len(self._required), 0)
        self._edges = dict([*edge.items(), *kept][: min(max(len(edge), request.size // 2), room)])
        floors = np.maximum(least[list(self._edges)], list(self._edges.values()))
        if floors.sum() + least.max() * (request.size - len(floors)) < 1:
            least[list(self._edges)] = floors
        banned[self._required] = False
        if np.count_nonzero(~banned) >= request.size:
            greatest[banned] = 0
        return list(dict.fromkeys([*self._required, *self._edges])), (least, greatest)

    def _drawn(self) -> tuple[Indices, Vector]:
        """Give the forced rows and random others, for when there is no decision to learn from."""
        request, (least, greatest) = self._request, self._limits
        waits = request.rng.exponential(size=len(least)) / request.weights.clip(min=1e-300)
        waits[request.forced] = -1
        chosen = np.argsort(waits)[: request.size]
        equal = np.full(request.size, 1 / request.size)
        return chosen, project(equal, least[chosen], greatest[chosen])

    def _gap(self, best: _Trial) -> float | None:
        """Give the share of their value by which a set's decisions fall short of the bounds."""
        if not best.is_feasible:
            return None
        pairs = zip(self._pools, best.verdicts, strict=True)
        distance = math.fsum(max(pool.bound - verdict.value, 0) for pool, verdict in pairs)
        scale = math.fsum(abs(each.value) for each in best.verdicts)
        return distance / scale if math.isfinite(distance) and scale else None

    def _proven_gap(self, best: _Trial) -> float | None:
        return self._gap(best) if all(each.exact for each in best.verdicts) else None

    def _is_enough(self, best: _Trial) -> bool:
        gap, wanted = self._gap(best), self._options.gap
        return gap is not None and gap <= (_ENOUGH if wanted is None else wanted + _ROUNDING)

    def _tell(self, number: int) -> None:
        """Report the best of the sets that have been judged on all rows, as the first always is."""
        if progress := self._request.control.progress:
            measured = (t for t in self.trials if all(each.exact for each in t.verdicts))
            best = max(measured, key=lambda each: each.merit(self._request.weights))
            values = [v.evaluation.value if v.feasible else math.nan for v in best.verdicts]
            seconds = time.monotonic() - self._began
            progress(Round(number, math.fsum(values or [math.nan]), seconds, self._gap(best)))

    def _warn(self, best: _Trial, gap: float | None, advice: str) -> None:
        """Say where the best set falls short: of each kind, for the first variant that does."""
        wanted, weights = self._options.gap, self._request.weights
        if wanted is not None and (gap is None or gap > wanted + _ROUNDING):
            why = (
                "none could be proved, which takes an LP second stage with true slopes"
                if gap is None
                else f"{gap:.3g} was proved"
            )
            warn(f"`gap={wanted}` was not reached: {why}.")
        messages: dict[str, str] = {}
        for verdict, own in zip(best.verdicts, best.own_values, strict=True):
            true = verdict.evaluation.value
            if verdict.infeasible.any():
                message = f"the best set's decision is infeasible on some rows. {advice}."
                messages.setdefault("infeasible", message)
            elif verdict.breach:
                risk = max(verdict.evaluation.risks, key=lambda each: each.breach)
                messages.setdefault(
                    "breach",
                    f'no set kept "{risk.name}" within its limit of {risk.limit:g}. The best has '
                    f"{risk.level:.3g} on the data. {advice}.",
                )
            elif verdict.exact and abs(own - true) > _FAR * np.abs(verdict.contributions) @ weights:
                messages.setdefault(
                    "value",
                    f"the set's own value is {own:.6g}, but its decision has {true:.6g} on the "
                    "data. Use the set to decide, and not to estimate the objective.",
                )
        for message in messages.values():
            warn(message)


def _choice(best: _Trial) -> Choice:
    if best.failure:
        raise NoOptimumError(
            f"none of the sets tried has an optimum. On the last: {best.failure}"
        ) from best.failure
    return Choice(best.chosen, best.probabilities)


def _limits_by_row(request: Request) -> tuple[Vector, Vector]:
    """Give each row's least and greatest probability.

    A chosen row stands at least for itself, as far as the mode allows.
    """
    size, weights = request.size, request.weights
    least, greatest = request.limits.between(size)
    floors = weights if request.limits.free else weights.clip(least, 1 / size)
    return floors, np.maximum(min(greatest, _LARGEST_SHARE / size), floors)


def _with_rows(trial: _Trial, required: list[int], limits: _Limits) -> tuple[Indices, Vector]:
    """Give the set within the limits, with `required` first, in place of its least likely rows."""
    by_probability = trial.chosen[np.argsort(-trial.probabilities, kind="stable")]
    allowed, size = limits[1] > 0, len(by_probability)
    candidates = by_probability[allowed[by_probability]], np.flatnonzero(allowed)[:size]
    chosen = np.array(list(dict.fromkeys(required + np.concatenate(candidates).tolist()))[:size])
    known = dict(zip(trial.chosen.tolist(), trial.probabilities.tolist(), strict=True))
    probabilities = np.array([known.get(row, 0.0) for row in chosen.tolist()])
    return chosen, project(probabilities, limits[0][chosen], limits[1][chosen])


METHOD = Method(
    "problem-driven", choose, ProblemDrivenOptions, seeded=True, revision=3, uses_problem=True
)
