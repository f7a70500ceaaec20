"""`moment-search`: anneal the moment distance, then fit the probabilities by LP."""

from methods.distances.moments import MomentOptions, Moments, too_many_features
from methods.method import Choice, Count, Method, Request, Seconds
from methods.probabilities import Mode
from methods.search.annealing import Annealer, Effort
from methods.selection import Status


class MomentFitOptions(MomentOptions, frozen=True):
    """What `moment-search` and `moment-mip` share."""

    probabilities: Mode = "bounded"
    raw: bool = False

    def moments(self, request: Request) -> Moments:
        return Moments.of(request.points, request.weights, self, request.emphasis, raw=self.raw)


class MomentSearchOptions(MomentFitOptions, frozen=True):
    steps: Count | None = None
    time_limit: Seconds | None = None


def choose(request: Request, options: MomentSearchOptions) -> Choice:
    moments = options.moments(request)
    effort = Effort(options.steps or default_steps(request), request.deadline)
    chosen = Annealer(request, moments).run(effort).indices
    status: Status = "time_limit" if request.deadline.passed else "ok"
    return Choice(chosen, moments.fit(chosen, request.limits), status)


def default_steps(request: Request) -> int:
    """Enough to try each exchange thousands of times, but no more than a few seconds' worth."""
    return min(4000 * request.size * len(request.weights), 30_000_000)


def obstacle(rows: int, columns: int, options: MomentFitOptions) -> str | None:
    return too_many_features(rows, columns)


METHOD = Method(
    "moment-search", choose, MomentSearchOptions, seeded=True, scale_free=True, obstacle=obstacle
)
