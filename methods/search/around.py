"""Let any method fill the places that the forced rows leave."""

from collections.abc import Callable

import numpy as np

from methods.distances.costs import Costs
from methods.method import Choice, Request
from methods.search.cells import Placement


def choose_around(request: Request, choose: Callable[[Request], Choice]) -> Choice:
    """A forced row stands for itself alone, as an extreme should, unless no place is left."""
    forced, weights = request.forced, request.weights
    if not len(forced):
        return choose(request)
    if len(forced) == request.size:
        return Placement.of(Costs(request.points, 1), weights, forced, request.limits).choice
    others = np.setdiff1d(np.arange(len(weights)), forced)
    choice = choose(request.among(others, request.size - len(forced)))
    probabilities = np.append(choice.probabilities * weights[others].sum(), weights[forced])
    return Choice(np.append(others[choice.indices], forced), probabilities, choice.status)
