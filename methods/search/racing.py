"""Judge a decision on a few rows, and on more only while it could still win.

The other rows' outcomes are estimated. Where the second stage is an LP, the estimate starts from
the cuts of earlier decisions; otherwise from the best decision's outcomes. A random sample of rows
then corrects it, and tells how far it may be off.
"""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices
from methods.distances.costs import Costs
from methods.lp.cuts import Cuts
from methods.method import Request
from methods.problem import Decision, Outcomes
from methods.search.spreading import Piece, RunPieces
from methods.search.time_limit import TimeLimitReached, seconds_left

_LANES, _LONGEST_LANE = 32, 64
_FIRST_SAMPLE, _GROWTH = 100, 4  # rows, and the factor from one sample to the next
_NEIGHBOURS = 200
_CRITICAL = 0.02  # the share of rows, those of the most extreme outcomes, that are never estimated


@dataclass(eq=False)
class Entrant:
    """A decision, and the outcomes that have been worked out for it."""

    decision: Decision
    parts: list[tuple[Indices, Outcomes]] = field(default_factory=list)
    lanes: int = 0
    """How many lanes it has been run on."""
    critical: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.int64))


class Race:
    """One variant's rows in random lanes, which every decision runs in the same order."""

    def __init__(self, request: Request, variant: int, run: RunPieces) -> None:
        self._request, self._variant, self._run = request, variant, run
        count = len(request.weights)
        order = np.random.default_rng([request.seed, 1]).permutation(count)
        lanes = max(min(_LANES, count), math.ceil(count / _LONGEST_LANE))
        self._lanes = [np.sort(lane) for lane in np.array_split(order, lanes)]
        self.cuts: Cuts | None = None

    def is_finished(self, entrant: Entrant) -> bool:
        return entrant.lanes == len(self._lanes)

    def start(self, decision: Decision, chosen: Indices) -> Entrant:
        """Run a new decision on the rows of its own set."""
        entrant = Entrant(decision, critical=chosen)
        self._advance(entrant, 0, chosen)
        return entrant

    def advance(self, entrant: Entrant, reference: Outcomes) -> None:
        """Run a decision on the critical rows and a first sample, or else on a larger sample."""
        weights = self._request.weights
        if entrant.lanes:
            lanes = _GROWTH * entrant.lanes
            self._advance(entrant, lanes if 2 * lanes <= len(self._lanes) else len(self._lanes))
            return
        expected = self.cuts.outcomes(entrant.decision) if self.cuts else reference
        extremes = sum(
            weights * np.abs(each.values - np.median(each.values)) for each in (expected, reference)
        )
        count = min(math.ceil(_CRITICAL * len(weights)), _LONGEST_LANE)
        critical = np.sort(np.argsort(-extremes, kind="stable")[:count])
        entrant.critical = np.union1d(entrant.critical, critical)
        first = min(_FIRST_SAMPLE, len(weights) // 3) / len(self._lanes[0])
        self._advance(entrant, max(round(first), 1), critical)

    def finish(self, entrant: Entrant) -> None:
        """Run a decision on all the rows that are left."""
        self._advance(entrant, len(self._lanes))

    def estimate(self, entrant: Entrant, reference: Outcomes | None) -> tuple[Outcomes, float]:
        """Give the outcomes on all rows, and the standard error of their mean."""
        weights, first = self._request.weights, entrant.parts[0][1]
        if reference is None or self.is_finished(entrant):
            reference = first.take(np.zeros(len(weights), dtype=np.int64))
        elif self.cuts:
            reference = self.cuts.outcomes(entrant.decision, reference)
        outcomes, known = _filled_in(reference, entrant)
        if known.all():
            return outcomes, 0.0
        if self.cuts and not entrant.lanes and not np.isnan(outcomes.values).any():
            return outcomes, 0.0  # cuts alone can only flatter it

        sample, rest = np.setdiff1d(np.flatnonzero(known), entrant.critical), np.flatnonzero(~known)
        if len(sample) < 3 or np.isnan(outcomes.values).any():
            return outcomes, math.inf
        earlier = (
            self.cuts.outcomes(entrant.decision, without=entrant.decision)
            if self.cuts
            else reference
        )
        surprises = (outcomes.values - earlier.values)[sample]
        terms = weights[sample] * surprises
        correction = terms.mean() * len(rest) / weights[rest].sum()
        if not self.cuts:  # a row is most like its nearest neighbour in the sample
            nearest = Costs(self._request.points, 2).of(sample[:_NEIGHBOURS]).argmin(axis=0)[rest]
            local = surprises[nearest]
            correction += local - np.average(local, weights=weights[rest])
        outcomes.values[rest] += correction
        return outcomes, float(
            terms.std(ddof=1) * len(rest) * math.sqrt(1 / len(sample) + 1 / len(rest))
        )

    def _advance(self, entrant: Entrant, lanes: int, *more: Indices) -> None:
        numbered = [
            *((0, each) for each in more),
            *list(enumerate(self._lanes))[entrant.lanes : lanes],
        ]
        until = time.time() + seconds_left()
        pieces = [Piece(self._variant, entrant.decision, rows, n, until) for n, rows in numbered]
        found = self._run(pieces)
        if not all(len(each.values) for each in found):
            raise TimeLimitReached
        entrant.parts += zip((each.positions for each in pieces), found, strict=True)
        entrant.lanes = lanes
        if self.cuts:
            self.cuts.set(entrant.decision, entrant.parts)


def _filled_in(guess: Outcomes, entrant: Entrant) -> tuple[Outcomes, NDArray[np.bool_]]:
    """Give a copy of `guess` with the outcomes that are known, and a mask of their rows."""
    known = np.zeros(len(guess.values), dtype=bool)
    outcomes = guess.take(np.arange(len(known)))
    if any(part.slopes is None for _, part in entrant.parts):
        outcomes = replace(outcomes, slopes=None)
    for positions, part in entrant.parts:
        known[positions], outcomes.values[positions] = True, part.values
        if outcomes.slopes is not None:
            outcomes.slopes[positions] = part.slopes
        for name, values in outcomes.metrics.items():
            values[positions] = part.metrics[name]
    return replace(outcomes, gap=max(part.gap for _, part in entrant.parts)), known
