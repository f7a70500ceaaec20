"""`random`: one sample without replacement, the baseline."""

from methods.distances.costs import Costs
from methods.method import Choice, Method, Options, Request
from methods.probabilities import Mode
from methods.search.cells import Placement
from methods.search.draws import draw_subsets


class RandomOptions(Options, frozen=True):
    probabilities: Mode = "equal"


def choose(request: Request, options: RandomOptions) -> Choice:
    (chosen,) = draw_subsets(request, 1)
    if request.limits.equal:
        return Choice.equally_likely(chosen)
    return Placement.of(Costs(request.points, 1), request.weights, chosen, request.limits).choice


METHOD = Method("random", choose, RandomOptions, seeded=True, scale_free=True)
