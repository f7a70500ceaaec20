"""`fast-forward`: add the most useful row, again and again (Heitsch and Römisch 2003)."""

from methods.distances.costs import Costs
from methods.method import Choice, Method, Request
from methods.search.greedy import greedy_picks
from methods.search.reduction import ReductionOptions, cut_ranking


def choose(request: Request, options: ReductionOptions) -> Choice:
    costs = Costs(request.points, options.order, hold=True)
    return cut_ranking(request, options, costs, greedy_picks(costs, request.weights))


METHOD = Method("fast-forward", choose, ReductionOptions, seeded=False)
