"""Simulated annealing on the moment distance.

A move exchanges a scenario for another row, or shifts probability between two scenarios. The
residual (the selection's features less the data's) is kept up to date, so a move costs one sweep
over the features. The temperature is steered to a falling rate of accepted exchanges, which needs
no knowledge of the data's scale.
"""

import itertools
import math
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

ROUND = 5_000
"""Moves made at one temperature."""

_FIRST_RATES, _LAST_RATE = (0.4, 0.15, 0.05), 2e-4  # of accepted exchanges, in each heat
_SWEEPS = 20  # times that a first heat tries each exchange, if the effort allows
_SHIFT_EVERY = 4  # moves, unless probabilities are equal
_LANES = 32  # features are padded to whole vector registers


@dataclass(frozen=True)
class Effort:
    """How long to anneal: `steps` moves, or with `seconds` that long, in about so many moves."""

    steps: float
    deadline: Deadline
    seconds: float | None = None

    def schedule(self, share: float) -> Iterator[float]:
        """Spend a share of the effort, giving the progress from 0 to 1 before each round."""
        rounds = max(round(share * self.steps / ROUND), 1)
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
        shortest = max(_SWEEPS * request.size * len(request.weights), 20 * ROUND)
        count = int(np.clip(effort.steps / len(_FIRST_RATES) / shortest, 8, 1024))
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
            accepted = _round(self._deviations, current, chain, limits, quenched, request.rng)
            wanted = ROUND * first_rate * (_LAST_RATE / first_rate) ** progress
            temperature *= np.clip((wanted + 1) / (accepted + 1), 0.1, 10) ** 0.1


@kernel
def _round(
    deviations: Singles,
    current: tuple[Indices, Vector],
    record: _Chain,
    limits: tuple[float, float],
    temperature: float,
    rng: np.random.Generator,
) -> int:
    """Make `ROUND` moves in place, keep the best state in `record`, and count the exchanges."""
    (chosen, probabilities), (best, best_probabilities, least) = current, record
    (low, high), size, count = limits, len(chosen), len(deviations)
    taken = np.zeros(count, dtype=np.bool_)
    residual = np.zeros(deviations.shape[1], dtype=np.float32)
    for slot in range(size):
        taken[chosen[slot]] = True
        _move(residual, probabilities[slot], deviations[chosen[slot]], np.zeros_like(residual))
    distance, accepted = np.abs(residual).sum(), 0
    shifts_every = _SHIFT_EVERY if low < high and size > 1 else ROUND + 1
    for step in range(1, ROUND + 1):
        # One draw has enough bits for the slot, the partner and the amount.
        draw = rng.random() * size
        slot, shifting = int(draw), step % shifts_every == 0
        draw = (draw - slot) * (size if shifting else count)
        other, amount = int(draw), probabilities[slot]
        row = chosen[other] if shifting else other
        if shifting:
            wish = (draw - other) ** 2 * 0.5 / size
            amount = min(wish, amount - low, high - probabilities[other])
        if amount <= 0 or row == chosen[slot] or (taken[row] and not shifting):
            continue
        after = _distance_after(residual, amount, deviations, row, chosen[slot])
        rise = after - distance
        if rise > 20 * temperature or rise > -temperature * math.log1p(-rng.random()):
            continue
        _move(residual, amount, deviations[row], deviations[chosen[slot]])
        distance = after
        if shifting:
            probabilities[slot] -= amount
            probabilities[other] += amount
        else:
            taken[chosen[slot]], taken[row] = False, True
            chosen[slot] = row
            accepted += 1
        if distance < least[0]:
            least[0] = distance
            for k in range(size):
                best[k], best_probabilities[k] = chosen[k], probabilities[k]
    return accepted


@kernel
def _distance_after(
    residual: Singles, amount: float, deviations: Singles, gaining: int, losing: int
) -> np.float32:
    share, total = np.float32(amount), np.float32(0)
    for k in range(len(residual)):
        total += abs(residual[k] + share * (deviations[gaining, k] - deviations[losing, k]))
    return total


@kernel
def _move(residual: Singles, amount: float, gaining: Singles, losing: Singles) -> None:
    share = np.float32(amount)
    for k in range(len(residual)):
        residual[k] += share * (gaining[k] - losing[k])
