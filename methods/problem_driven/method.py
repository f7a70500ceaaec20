"""`problem-driven`: ask the optimisation problem which rows matter to its decision."""

from contextlib import suppress

from methods.method import Choice, Method, Request
from methods.problem_driven.chronological import ChronologicalSearch
from methods.problem_driven.independent import IndependentSearch
from methods.problem_driven.search import ProblemDrivenOptions
from methods.time_limit import TimeLimitReached, stopping_after


def choose(request: Request, options: ProblemDrivenOptions) -> Choice:
    """Return the search's set, or the best so far at a time limit or, if that is wanted, Ctrl-C."""
    is_chronological = any(each.kind == "chronological" for each in request.problems)
    search = (ChronologicalSearch if is_chronological else IndependentSearch)(request, options)
    control = request.control
    try:
        with suppress(TimeLimitReached), stopping_after(request.deadline.left):
            if not control.interrupted:
                return search.run()
    except KeyboardInterrupt:
        if not control.keep_on_interrupt:
            raise
        control.interrupted = True
    return search.so_far()


PROBLEM_DRIVEN = Method(
    "problem-driven", choose, ProblemDrivenOptions, seeded=True, revision=3, uses_problem=True
)
