"""The selection of least moment distance: `moment-search` anneals, and `moment-mip` adds HiGHS.

The MIP's relaxation is 0 (spread the probability over all rows), so branch and bound can only
enumerate. Where that may finish, HiGHS gets the whole model first. Otherwise the time goes to
annealing, and HiGHS gets the rows found together with the most promising others.
"""

import math
import time
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from methods.arrays import Indices
from methods.distances.moments import MomentOptions, Moments, too_many_features
from methods.errors import NoSelectionError
from methods.method import Choice, Deadline, Method, Request
from methods.options import Count, Probabilities, Seconds
from methods.search.annealing import Annealer, Effort
from methods.selection import Status
from methods.selectors.options import TIME_LIMIT

_ENUMERABLE = 10**7  # subsets
_PROMISING = 30  # rows that join the selection in the restricted model
_EXACT = 1e-9  # a distance that counts as none
_FIRST_SEARCH, _WHOLE_MODEL, _MAIN_SEARCH = 0.05, 0.7, 0.95  # shares of the time then left


class MomentFitOptions(MomentOptions, frozen=True):
    """The options that `moment-search` and `moment-mip` share."""

    probabilities: Probabilities = "bounded"
    raw: bool = Field(False, description="Match moments about zero instead of about the mean.")

    def moments(self, request: Request) -> Moments:
        return Moments.of(request.points, request.weights, self, request.emphasis, raw=self.raw)


class MomentSearchOptions(MomentFitOptions, frozen=True):
    steps: Count | None = Field(
        None, description="Annealing moves. Unset, 4,000 × size × rows, up to 30 million."
    )
    time_limit: Annotated[Seconds | None, TIME_LIMIT] = None


def choose_by_search(request: Request, options: MomentSearchOptions) -> Choice:
    moments = options.moments(request)
    effort = Effort(options.steps or _default_steps(request), request.deadline)
    chosen = Annealer(request, moments).run(effort).indices
    status: Status = "time_limit" if request.deadline.passed else "ok"
    return Choice(chosen, moments.fit(chosen, request.limits), status)


def _default_steps(request: Request) -> int:
    """The number of moves: thousands for each exchange, but at most a few seconds' worth."""
    return min(4000 * request.size * len(request.weights), 30_000_000)


def _obstacle(rows: int, columns: int, options: MomentFitOptions) -> str | None:
    return too_many_features(rows, columns)


MOMENT_SEARCH = Method(
    "moment-search",
    choose_by_search,
    MomentSearchOptions,
    seeded=True,
    scale_free=True,
    obstacle=_obstacle,
)


class MomentMipOptions(MomentFitOptions, frozen=True):
    time_limit: Annotated[Seconds, TIME_LIMIT] = 10.0
    warm_start: bool = Field(
        True, description="Start HiGHS from an annealed set. Without one it may find no set."
    )


def choose_by_mip(request: Request, options: MomentMipOptions) -> Choice:
    moments, deadline = options.moments(request), request.deadline
    everything = np.arange(len(request.weights))
    if not options.warm_start:
        return _solve(request, moments, everything, None, deadline)

    annealer = Annealer(request, moments)
    began = time.monotonic()
    steps = min(_default_steps(request), 10**6)
    first = annealer.run(Effort(steps, Deadline(_FIRST_SEARCH * deadline.left)))
    searched = time.monotonic()
    best = Choice(first.indices, moments.fit(first.indices, request.limits), "time_limit", 0.0)
    fitting = time.monotonic() - searched
    if _distance(moments, best) <= _EXACT:
        return replace(best, status="ok")

    if math.comb(len(everything), request.size) <= _ENUMERABLE:
        best = _solve(request, moments, everything, best, Deadline(_WHOLE_MODEL * deadline.left))
    if best.status == "ok" or (seconds := _MAIN_SEARCH * deadline.left - 2 * fitting) <= 0:
        return best
    effort = Effort(steps * seconds / (searched - began), Deadline(seconds), seconds)
    best = _better(request, moments, best, annealer.run(effort).indices)
    if _distance(moments, best) <= _EXACT:
        return replace(best, status="ok")
    if deadline.left <= fitting:
        return best
    rows = _neighbourhood(moments, best)
    return _solve(request, moments, rows, best, Deadline(deadline.left - fitting))


def _solve(
    request: Request, moments: Moments, rows: Indices, best: Choice | None, deadline: Deadline
) -> Choice:
    """The better of `best` and HiGHS's choice among the sorted `rows`, which include `best`'s."""
    from methods.search.mip import solve_moment_model

    start = best and Choice(np.searchsorted(rows, best.indices), best.probabilities)
    deviations = moments.deviations(rows)
    outcome = solve_moment_model(deviations, request.size, request.limits, start, deadline)
    if outcome.chosen is not None:
        best = _better(request, moments, best, rows[outcome.chosen])
    if best is None:
        raise NoSelectionError(
            "HiGHS found no feasible selection within the time limit. Pass `warm_start=True`."
        )
    if len(rows) < len(request.weights):  # a restricted model proves nothing about the whole
        return best
    bound = min(max(outcome.bound, best.bound or 0.0), _distance(moments, best))
    return replace(best, status="ok" if outcome.optimal else "time_limit", bound=bound)


def _better(request: Request, moments: Moments, best: Choice | None, rows: Indices) -> Choice:
    """The better of `best` and `rows` with fitted probabilities."""
    if best is not None and set(rows) == set(best.indices):
        return best
    rival = Choice(
        rows, moments.fit(rows, request.limits), "time_limit", best.bound if best else 0.0
    )
    if best is None or _distance(moments, rival) < _distance(moments, best):
        return rival
    return best


def _neighbourhood(moments: Moments, best: Choice) -> Indices:
    """The rows of `best`, and the others that would cancel most of its error in the moments."""
    residual = best.probabilities @ moments.deviations(best.indices)
    share = best.probabilities.min()
    blocks = np.array_split(np.arange(len(moments.scores)), -(-len(moments.scores) // 1024))
    after = [np.abs(residual + share * moments.deviations(rows)).sum(axis=1) for rows in blocks]
    ranked = np.argsort(np.concatenate(after))
    return np.union1d(best.indices, ranked[~np.isin(ranked, best.indices)][:_PROMISING])


def _distance(moments: Moments, choice: Choice) -> float:
    return moments.distance(choice.indices, choice.probabilities)


MOMENT_MIP = Method(
    "moment-mip", choose_by_mip, MomentMipOptions, seeded=False, scale_free=True, obstacle=_obstacle
)
