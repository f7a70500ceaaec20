"""Simulated annealing on the moment distance.

A move exchanges a scenario for another row, or shifts probability between two scenarios. The
residual (the selection's features less the data's) is kept up to date, so a move costs one sweep
over the features. The temperature is steered to a falling rate of accepted exchanges, which needs
no knowledge of the data's scale.
"""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Vector, kernel
from methods.distances.moments import Moments
from methods.method import Choice, Deadline, Request
from methods.search.draws import draw_subsets

Singles = NDArray[np.float32]

_ROUND = 5_000  # moves made at one temperature
_FIRST_RATES = 0.3, 0.005, 0.002, 0.001  # of accepted exchanges, at the start of each heat
_LAST_RATE = 2e-4
_SWEEPS = 20  # times that a first heat tries each exchange, if the effort allows
_SHIFT_EVERY = 4  # moves, unless probabilities are equal
_TRIES = 8  # moves in a row that try one newcomer, while its features are in the cache
_LANES = 32  # features are padded to whole vector registers


@dataclass(frozen=True)
class Effort:
    """How long to anneal: `steps` moves, or `seconds` if given, with `steps` as an estimate."""

    steps: float
    deadline: Deadline
    seconds: float | None = None

    def schedule(self, share: float) -> Iterator[float]:
        """Yield the progress from 0 to 1 before each round, until `share` of the effort is used."""
        rounds = max(round(share * self.steps / _ROUND), 1)
        began = time.monotonic()
        for done in itertools.count():
            elapsed = time.monotonic() - began
            progress = done / rounds if self.seconds is None else elapsed / (share * self.seconds)
            if progress >= 1 or self.deadline.passed:
                return
            yield progress


class _Chain(NamedTuple):
    """The best state that one line of annealing has met, updated in place."""

    chosen: Indices
    probabilities: Vector
    distance: Vector


class Annealer:
    """Anneals selections for one request."""

    def __init__(self, request: Request, moments: Moments) -> None:
        self._request, self._moments = request, moments
        count, features = len(request.weights), len(moments.target)
        self._deviations = np.zeros((count, -(-features // _LANES) * _LANES), dtype=np.float32)
        for rows in np.array_split(np.arange(count), -(-count // 1024)):
            self._deviations[rows, :features] = moments.deviations(rows)

    def run(self, effort: Effort) -> Choice:
        """Anneal many selections briefly, and the best of them again and for longer.

        Which outliers a selection holds is settled while it is hot and matters most, so it takes
        many tries. Later heats are too mild to undo that.
        """
        request = self._request
        shortest = max(_SWEEPS * request.size * len(request.weights), 20 * _ROUND)
        # More effort buys mostly more chains, but also longer ones.
        affordable = effort.steps / len(_FIRST_RATES) / shortest
        count = int(np.clip(2 * affordable**0.8, 8, 4096))
        chains = [self._chain(start) for start in draw_subsets(request, count)]
        for first_rate in _FIRST_RATES:
            for chain in chains:
                schedule = effort.schedule(1 / (len(_FIRST_RATES) * len(chains)))
                self._cool(chain, first_rate, schedule)
            chains.sort(key=lambda chain: chain.distance[0])
            del chains[max(len(chains) // 4, 1) :]
        return Choice(chains[0].chosen, chains[0].probabilities)

    def _chain(self, chosen: Indices) -> _Chain:
        equal = np.full(len(chosen), 1 / len(chosen))
        return _Chain(chosen, equal, np.array([self._moments.distance(chosen, equal)]))

    def _cool(self, chain: _Chain, first_rate: float, schedule: Iterable[float]) -> None:
        request = self._request
        current = chain.chosen.copy(), chain.probabilities.copy()
        limits = request.limits.positive().between(request.size)
        temperature = first_rate**0.5 * chain.distance[0] / request.size
        for progress in schedule if temperature > 0 else ():
            quenched = temperature * min(8 * (1 - progress), 1) ** 2
            newcomers = request.rng.integers(len(self._deviations), size=_ROUND // _TRIES)
            chance = request.rng.random(_ROUND), request.rng.exponential(quenched, _ROUND)
            accepted = _round(self._deviations, current, chain, limits, newcomers, *chance)
            wanted = _ROUND * first_rate * (_LAST_RATE / first_rate) ** progress
            temperature *= np.clip((wanted + 1) / (accepted + 1), 0.1, 10) ** 0.1


@kernel
def _round(
    deviations: Singles,
    current: tuple[Indices, Vector],
    record: _Chain,
    limits: tuple[float, float],
    newcomers: Indices,
    draws: Vector,
    thresholds: Vector,
) -> int:
    """Try a move for each uniform draw, and make it unless the distance rises by its threshold.

    Keeps the best state in `record`, and gives the number of exchanges.
    """
    (chosen, probabilities), (best, best_probabilities, least) = current, record
    (low, high), size = limits, len(chosen)
    taken = np.zeros(len(deviations), dtype=np.bool_)
    taken[chosen] = True
    residual = _residual(deviations, chosen, probabilities)
    distance, accepted, other = np.abs(residual).sum(), 0, 0
    for step in range(len(draws)):
        slot = int(draws[step] * size)
        row, amount = newcomers[step // _TRIES], probabilities[slot]
        shifting = low < high and step % _SHIFT_EVERY == 0
        if shifting:  # the draw has bits enough left for a partner and an amount
            draw = (draws[step] * size - slot) * size
            other = int(draw)
            wish = (draw - other) ** 2 * 0.5 / size
            row, amount = chosen[other], min(wish, amount - low, high - probabilities[other])
        share, leaving, after = np.float32(amount), chosen[slot], np.float32(0)
        if amount <= 0 or row == leaving or (taken[row] and not shifting):
            continue
        for k in range(len(residual)):
            after += abs(residual[k] + share * (deviations[row, k] - deviations[leaving, k]))
        if after - distance > thresholds[step]:
            continue
        for k in range(len(residual)):
            residual[k] += share * (deviations[row, k] - deviations[leaving, k])
        distance = after
        if shifting:
            probabilities[slot] -= amount
            probabilities[other] += amount
        else:
            taken[leaving], taken[row], chosen[slot] = False, True, row
            accepted += 1
        if distance < least[0]:
            least[0] = distance
            for k in range(size):
                best[k], best_probabilities[k] = chosen[k], probabilities[k]
    return accepted


@kernel
def _residual(deviations: Singles, chosen: Indices, probabilities: Vector) -> Singles:
    """The selection's features less the data's, summed afresh so that rounding cannot pile up."""
    residual = np.zeros(deviations.shape[1], dtype=np.float32)
    for slot, row in enumerate(chosen):
        for k in range(len(residual)):
            residual[k] += np.float32(probabilities[slot]) * deviations[row, k]
    return residual
