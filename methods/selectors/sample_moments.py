"""`sample-moments`: the best of many random subsets by sample moment distance."""

import numpy as np

from methods.distances.moments import MomentOptions, Moments, too_many_features
from methods.distances.sample_moments import SampleMoments
from methods.method import MEMORY_BUDGET, Choice, Count, Method, Request
from methods.probabilities import Mode
from methods.search.draws import draw_batches


class SampleMomentsOptions(MomentOptions, frozen=True):
    probabilities: Mode = "equal"
    samples: Count = 500


def choose(request: Request, options: SampleMomentsOptions) -> Choice:
    points, weights = request.points, request.weights
    scorer = SampleMoments(points, weights, options.importance, request.emphasis)
    least, chosen = np.inf, np.arange(request.size)
    for subsets in draw_batches(request, options.samples):
        distances = scorer.distances(subsets)
        if distances.min() < least:
            least, chosen = distances.min(), subsets[distances.argmin()]
    if request.limits.equal:
        return Choice.equally_likely(chosen)
    moments = Moments.of(points, weights, options, request.emphasis)
    return Choice(chosen, moments.fit(chosen, request.limits))


def obstacle(rows: int, columns: int, options: SampleMomentsOptions) -> str | None:
    if 32 * columns**2 > MEMORY_BUDGET:
        return f"{columns:,} columns have too many correlations to hold. Use fast-forward."
    return None if options.probabilities == "equal" else too_many_features(rows, columns)


METHOD = Method(
    "sample-moments", choose, SampleMomentsOptions, seeded=True, scale_free=True, obstacle=obstacle
)
