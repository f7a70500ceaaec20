"""Move a set towards its targets, by a short and mild annealing of the squared misses."""

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Vector, kernel
from methods.problem_driven.targets import Targets

Singles = NDArray[np.float32]

_SWEEPS, _LEAST_STEPS, _MOST_STEPS = 25, 5_000, 300_000
_HEAT = 0.5  # a first move may add about this share of one scenario's part of the loss
_SHIFT_EVERY = 3


def fit_set(
    targets: Targets,
    start: tuple[Indices, Vector],
    pinned: int,
    limits: tuple[Vector, Vector],
    rng: np.random.Generator,
) -> tuple[Indices, Vector]:
    """The first `pinned` rows stay. `limits` are every row's least and greatest probability."""
    chosen, probabilities = start[0].copy(), start[1].copy()
    size, count = len(chosen), len(targets.features)
    steps = int(np.clip(_SWEEPS * size * count, _LEAST_STEPS, _MOST_STEPS))
    allowances = _HEAT / size * np.linspace(1, 0, steps) ** 2 * rng.standard_exponential(steps)
    chance = rng.random(steps), allowances
    _anneal(targets.features, targets.excess_costs, chosen, probabilities, pinned, limits, *chance)
    return chosen, probabilities


@kernel
def _anneal(
    features: Singles,
    excess_costs: Singles,
    chosen: Indices,
    probabilities: Vector,
    pinned: int,
    limits: tuple[Vector, Vector],
    draws: Vector,
    allowances: Vector,
) -> None:
    """Exchange a row or shift probability, unless the loss grows by the allowed share."""
    (least, greatest), size, one = limits, len(chosen), np.float32(1)
    taken = np.zeros(len(features), dtype=np.bool_)
    taken[chosen] = True
    means = np.zeros(features.shape[1], dtype=np.float32)
    for slot in range(size):
        means += np.float32(probabilities[slot]) * features[chosen[slot]]
    # Single-precision terms sum all but exactly in double precision, so every processor agrees.
    loss = (means * means * np.where(means > 0, excess_costs, one)).astype(np.float64).sum()
    for step in range(len(draws)):
        slot = int(draws[step] * size)
        rest, leaving = draws[step] * size - slot, chosen[slot]  # the draw has more bits to give
        other, shifting = int(rest * size), step % _SHIFT_EVERY == 0
        if shifting:
            row = chosen[other]
            room = min(probabilities[slot] - least[leaving], greatest[row] - probabilities[other])
            amount = min((rest * size - other) ** 3 * 0.5 / size, room)
            possible = amount > 0 and other != slot
        else:
            row, amount = int(rest * len(features)), probabilities[slot]
            possible = slot >= pinned and not taken[row] and least[row] <= amount <= greatest[row]
        if not possible:
            continue
        share, after = np.float32(amount), 0.0
        for k in range(len(means)):
            mean = means[k] + share * (features[row, k] - features[leaving, k])
            after += mean * mean * (excess_costs[k] if mean > 0 else one)
        if after >= loss * (1 + allowances[step]):
            continue
        loss = after
        for k in range(len(means)):
            means[k] += share * (features[row, k] - features[leaving, k])
        if shifting:
            probabilities[slot] -= amount
            probabilities[other] += amount
        else:
            taken[leaving], taken[row], chosen[slot] = False, True, row
