"""`problem-driven`: ask the optimisation problem which rows matter to its decision.

Each round solves the problem on the current set, judges the decisions on every row, and then fits
the set so that it would rank the decisions seen so far as the data do. The best set is kept.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from methods.arrays import Indices, Vector
from methods.errors import NoOptimumError
from methods.method import Choice, Count, Method, Options, Request, Seconds
from methods.probabilities import project
from methods.problem import is_chronological
from methods.search.cells import choose_around
from methods.search.decisions import Pool
from methods.search.targets import broad_shape, costly_row, fit_set, set_targets, standardised
from methods.selection import Status
from methods.selectors.options import TIME_LIMIT
from methods.selectors.reduction import ReductionOptions, choose_forward

_PROBING = 0.25  # the share of rounds that pin a costly row
_LARGEST_SHARE = 3  # times 1/S. No larger probability means an effective size of at least S/3.


class ProblemDrivenOptions(Options, frozen=True):
    rounds: Count = Field(40, description="How many sets to try after the first.")
    time_limit: Annotated[Seconds | None, TIME_LIMIT] = None


@dataclass(frozen=True, eq=False)
class _Trial:
    chosen: Indices
    probabilities: Vector
    infeasible: NDArray[np.bool_]
    """The rows on which some variant's decision is infeasible."""
    merit: tuple[float, float]
    """Fewer infeasible rows come first, and then the value, both summed over the variants."""
    failure: NoOptimumError | None = None
    """Why some variant has no decision on this set, which then has the least merit."""


def choose(request: Request, options: ProblemDrivenOptions) -> Choice:
    weights, rng = request.weights, request.rng
    pools = [Pool(problem, request) for problem in request.problems]
    start = choose_around(request, lambda part: choose_forward(part, ReductionOptions()))
    best = latest = _try(request, pools, start.indices, start.probabilities)
    shape, limits = broad_shape(request.points, weights, rng), _limits_by_row(request)
    required = request.forced.tolist()
    for _ in range(options.rounds):
        if request.deadline.passed:
            return _choice(best, "time_limit")
        if best.failure:  # there is no decision to learn from yet
            best = latest = _try(request, pools, *_drawn(request, limits))
            continue
        required = _draw_in(request, required, latest.infeasible)
        pinned = required
        if rng.random() < _PROBING and len(required) < request.size:
            pinned = list(dict.fromkeys(required + costly_row(pools, weights, rng)))
        base = _with_rows(best if rng.random() < 0.5 else latest, pinned, limits)
        fitted = fit_set(set_targets(pools, shape, weights, rng), base, len(pinned), limits, rng)
        latest = _try(request, pools, *fitted)
        if latest.merit >= best.merit:  # of equals, the later has outranked more rivals
            best = latest
    return _choice(best, "ok")


def _choice(best: _Trial, status: Status) -> Choice:
    if best.failure:
        raise NoOptimumError(
            f"none of the sets tried has an optimum. On the last: {best.failure}"
        ) from best.failure
    return Choice(best.chosen, best.probabilities, status)


def _drawn(request: Request, limits: tuple[Vector, Vector]) -> tuple[Indices, Vector]:
    """Give the forced rows and random others, as equally likely as the limits allow."""
    waits = request.rng.exponential(size=len(request.weights)) / request.weights.clip(min=1e-300)
    waits[request.forced] = -1
    chosen = np.argsort(waits)[: request.size]
    equal = np.full(request.size, 1 / request.size)
    return chosen, project(equal, limits[0][chosen], limits[1][chosen])


def _try(request: Request, pools: list[Pool], chosen: Indices, probabilities: Vector) -> _Trial:
    """Judge the set exactly as it would be returned, since a solver's ties can turn on a bit."""
    order = np.argsort(chosen)
    chosen, probabilities = chosen[order], request.limits.impose(probabilities[order])
    try:
        verdicts = [pool.judge(chosen, probabilities) for pool in pools]
    except NoOptimumError as failure:
        nowhere = np.zeros(len(request.weights), dtype=bool)
        return _Trial(chosen, probabilities, nowhere, (-math.inf, -math.inf), failure)
    share = math.fsum(request.weights[each.infeasible].sum() for each in verdicts)
    value = math.fsum(each.value for each in verdicts if not each.infeasible.all())
    infeasible = np.logical_or.reduce([each.infeasible for each in verdicts])
    return _Trial(chosen, probabilities, infeasible, (-share, value))


def _limits_by_row(request: Request) -> tuple[Vector, Vector]:
    """Give each row's least and greatest probability.

    A chosen row stands at least for itself, as far as the mode allows.
    """
    size, weights = request.size, request.weights
    least, greatest = request.limits.between(size)
    floors = weights if request.limits.free else weights.clip(least, 1 / size)
    return floors, np.maximum(min(greatest, _LARGEST_SHARE / size), floors)


def _with_rows(
    trial: _Trial, required: list[int], limits: tuple[Vector, Vector]
) -> tuple[Indices, Vector]:
    """Give the set within the limits, with `required` first, in place of its least likely rows."""
    by_probability = trial.chosen[np.argsort(-trial.probabilities, kind="stable")].tolist()
    chosen = np.array(list(dict.fromkeys(required + by_probability))[: len(by_probability)])
    known = dict(zip(trial.chosen.tolist(), trial.probabilities.tolist(), strict=True))
    probabilities = np.array([known.get(row, 0.0) for row in chosen.tolist()])
    return chosen, project(probabilities, limits[0][chosen], limits[1][chosen])


METHOD = Method("problem-driven", choose, ProblemDrivenOptions, seeded=True, uses_problem=True)


def _draw_in(request: Request, required: list[int], infeasible: NDArray[np.bool_]) -> list[int]:
    """Add the most extreme `infeasible` rows, and drop those that the others make needless.

    The forced rows come first in `required`, and stay.
    """
    if not infeasible.any():
        return required
    rows = np.flatnonzero(infeasible)
    scores = standardised(request.points, request.weights)[rows]
    direction = scores.mean(axis=0)
    # The broken limit may be on a sum of columns or on a single one.
    overall = np.einsum("na,a->n", scores, direction)
    singly = (scores * np.sign(direction)).max(axis=1, initial=-np.inf)
    for row in rows[[singly.argmax(), overall.argmax()]].tolist():
        if row not in required and len(required) < request.size:
            required = [*required, row]
    if any(map(is_chronological, request.problems)):  # which cannot judge a row alone
        return required
    for row in required[len(request.forced) :]:
        others = [other for other in required if other != row]
        if others and _covered(request, row, others):
            required = others
    return required


def _covered(request: Request, row: int, others: list[int]) -> bool:
    scenarios = request.scenarios(np.array(others), np.full(len(others), 1 / len(others)))
    alone = request.rows.take(np.array([row]), np.ones(1))
    for problem in request.problems:
        try:
            infeasible = problem.evaluate(problem.solve(scenarios).decision, alone).infeasible
        except NoOptimumError:
            return False
        if infeasible is not None and infeasible.any():
            return False
    return True
