"""Every selection method, by name."""

from methods.errors import unknown
from methods.method import AnyMethod
from methods.selectors import (
    backward_reduction,
    fast_forward,
    k_means,
    moment_mip,
    moment_search,
    problem_driven,
    random_sample,
    sample_moments,
    sample_wasserstein,
    swap,
    wasserstein_heuristic,
    wasserstein_mip,
)

DEFAULT_METHOD = "fast-forward"

_ENTRIES: tuple[AnyMethod, ...] = (
    random_sample.METHOD,
    sample_moments.METHOD,
    sample_wasserstein.METHOD,
    k_means.METHOD,
    wasserstein_heuristic.METHOD,
    fast_forward.METHOD,
    backward_reduction.METHOD,
    swap.METHOD,
    wasserstein_mip.METHOD,
    moment_search.METHOD,
    moment_mip.METHOD,
    problem_driven.METHOD,
)
METHODS = {method.name: method for method in _ENTRIES}


def find_method(name: str) -> AnyMethod:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name]
