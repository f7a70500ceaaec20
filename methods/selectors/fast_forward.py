"""`fast-forward`: add the most useful row, again and again (Heitsch and Römisch 2003)."""

from methods.distances.costs import Costs
from methods.method import Choice, Method, Request
from methods.search.greedy import greedy_picks
from methods.search.reduction import ReductionOptions, cut_ranking

_MANY_NUMBERS = 100_000  # from which bounding all costs is faster than computing them


def choose(request: Request, options: ReductionOptions) -> Choice:
    # Refitting to limited probabilities needs exact costs; the picks alone need few.
    hold = request.points.size < _MANY_NUMBERS or options.probabilities != "free"
    costs = Costs(request.points, options.order, hold=hold)
    return cut_ranking(request, options, costs, greedy_picks(costs, request.weights))


METHOD = Method("fast-forward", choose, ReductionOptions, seeded=False)
