"""Cut a ranking of the rows at a size, or where it is accurate enough."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import numpy as np
from pydantic import Field

from methods.arrays import TIE
from methods.distances.costs import Costs
from methods.distances.wasserstein import wasserstein_distance
from methods.errors import InputError
from methods.method import Choice, Request
from methods.search.cells import WassersteinOptions, with_probabilities
from methods.search.greedy import greedy_picks


class ReductionOptions(WassersteinOptions, frozen=True):
    tolerance: Annotated[float, Field(ge=0, le=1)] | None = None


def cut_ranking(
    request: Request, options: ReductionOptions, costs: Costs, ranking: Iterator[tuple[int, float]]
) -> Choice:
    """`ranking` yields rows, each with the cost of it and those before it at free probabilities."""
    rows: list[int] = []

    def first(size: int) -> Choice:
        rows.extend(row for row, _ in islice(ranking, max(size - len(rows), 0)))
        return with_probabilities(request, costs, [np.array(rows[:size])], refit=options.refit)

    if options.tolerance is None:
        return first(request.size)

    _, single = next(greedy_picks(costs, request.weights))
    allowed = options.tolerance * costs.distance(single) * (1 + TIE)

    def accurate(choice: Choice) -> bool:
        selection = choice.indices, choice.probabilities
        distance = wasserstein_distance(request.points, request.weights, *selection, options.order)
        return distance <= allowed

    for row, cost in ranking:
        rows.append(row)
        if costs.distance(cost) <= allowed:
            break
    # Limits on the probabilities usually call for more rows, but refitting may allow fewer.
    size = len(rows)
    while not accurate(choice := first(size)):
        size += 1
        if size > request.size:
            raise InputError(
                f"no selection with {options.probabilities} probabilities is within "
                f"tolerance = {options.tolerance}. Raise it, or allow free probabilities."
            )
    while size > 1 and accurate(smaller := first(size - 1)):
        size, choice = size - 1, smaller
    return choice
