"""A solution with a proven bound on the optimum."""

from dataclasses import dataclass

from methods.problem import Solution


@dataclass(frozen=True, kw_only=True)
class BoundedSolution(Solution):
    """A decision for all rows. The optimum lies between its `value` and `bound`."""

    bound: float
    rounds: int = 0
    """The rounds of the decomposition that proved the bound, or 0 if one whole solve did."""
    status: str = "optimal"
    """Either "optimal", if the wanted gap was proved, or else "time_limit" or "interrupted"."""
    is_relaxed: bool = False
    """Whether the bound is that of the second stage without its integers."""
