"""Two local searches for the least Wasserstein distance.

`wasserstein-heuristic` alternates cells and their centres (after Pflug and Pichler 2015). `swap`
exchanges rows, starting from `fast-forward`, from random sets and from the best so far.
"""

from itertools import count

import numpy as np
from pydantic import Field, NonNegativeInt

from methods.arrays import Indices
from methods.distances.costs import Costs
from methods.method import Choice, Method, Request
from methods.probabilities import FREE
from methods.search.cells import WassersteinOptions, settle, with_probabilities
from methods.search.draws import draw_subsets
from methods.search.exchange import central_first, descend
from methods.search.greedy import greedy_selection
from methods.selectors.options import Starts

_SHAKEN = 0.2  # the share of the scenarios that a shake replaces


class HeuristicOptions(WassersteinOptions, frozen=True):
    starts: Starts = 10


def choose_by_alternating(request: Request, options: HeuristicOptions) -> Choice:
    costs = Costs(request.points, options.order)
    settled: list[Indices] = []
    for start in draw_subsets(request, options.starts):
        request.tell(f"start {len(settled) + 1} of {options.starts}")
        settled.append(settle(costs, request.weights, start, FREE).chosen)
    return with_probabilities(request, costs, settled, refit=options.refit)


WASSERSTEIN_HEURISTIC = Method(
    "wasserstein-heuristic",
    choose_by_alternating,
    HeuristicOptions,
    seeded=True,
    passes=lambda size, options: 7 * options.starts / size * (options.order != 2),
)


class SwapOptions(WassersteinOptions, frozen=True):
    starts: Starts = 3
    shakes: NonNegativeInt = Field(
        30, description="How often to replace a fifth of the best set and search again."
    )


def choose_by_swapping(request: Request, options: SwapOptions) -> Choice:
    costs = Costs(request.points, options.order, hold=True)
    return with_probabilities(
        request, costs, local_optima(request, costs, options), refit=options.refit
    )


def local_optima(request: Request, costs: Costs, options: SwapOptions) -> list[Indices]:
    """The distinct selections at which the exchange searches of `swap` end."""
    greedy = greedy_selection(costs, request.weights, request.size, request.tell)
    if request.size == 1:
        return [greedy]
    ends: dict[tuple[int, ...], float] = {}

    numbers = count(1)

    def search(start: Indices, candidates: Indices) -> None:
        request.tell(f"search {next(numbers)} of {options.starts + options.shakes}")
        chosen, cost = descend(costs, request.weights, start, candidates, request.deadline)
        ends[tuple(sorted(chosen.tolist()))] = cost

    centre_outwards = central_first(costs, request.weights)
    for start in (greedy, *draw_subsets(request, options.starts - 1)):
        search(start, centre_outwards)
    for _ in range(options.shakes):
        best = np.array(min(ends, key=ends.__getitem__))
        search(_shaken(best, costs.count, request.rng), request.rng.permutation(costs.count))
    return [np.array(chosen) for chosen in ends]


def _shaken(chosen: Indices, rows: int, rng: np.random.Generator) -> Indices:
    others = np.setdiff1d(np.arange(rows), chosen, assume_unique=True)
    replaced = min(max(round(_SHAKEN * len(chosen)), 2), len(others))
    newcomers = rng.choice(others, replaced, replace=False)
    return np.concatenate([rng.permutation(chosen)[replaced:], newcomers])


SWAP = Method(
    "swap",
    choose_by_swapping,
    SwapOptions,
    seeded=True,
    passes=lambda _, options: 8 * (options.starts + options.shakes),
)
