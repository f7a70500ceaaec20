"""`wasserstein-heuristic`: alternate cells and their centres (after Pflug and Pichler 2015)."""

from methods.distances.costs import Costs
from methods.method import Choice, Count, Method, Request
from methods.probabilities import FREE
from methods.search.cells import WassersteinOptions, settle, with_probabilities
from methods.search.draws import draw_subsets


class HeuristicOptions(WassersteinOptions, frozen=True):
    starts: Count = 10


def choose(request: Request, options: HeuristicOptions) -> Choice:
    costs = Costs(request.points, options.order)
    settled = (
        settle(costs, request.weights, start, FREE).chosen
        for start in draw_subsets(request, options.starts)
    )
    return with_probabilities(request, costs, settled, refit=options.refit)


METHOD = Method("wasserstein-heuristic", choose, HeuristicOptions, seeded=True)
