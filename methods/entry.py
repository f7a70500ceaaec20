"""`select()`: check the input once, run a method, and give its choice in the caller's terms."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from methods.errors import InputError, validated
from methods.probabilities import Mode
from methods.problem import Problem, check_problem
from methods.registry import DEFAULT_METHOD, find_method
from methods.rows import Rows
from methods.running import run_method
from methods.selection import Selection


def select(
    data: Any,
    size: int | None = None,
    method: str = DEFAULT_METHOD,
    *,
    seed: int = 0,
    probabilities: Mode | None = None,
    weights: Any = None,
    time_limit: float | None = None,
    problem: Problem | Sequence[Problem] | None = None,
    **options: Any,
) -> Selection:
    """Choose `size` distinct rows of `data`, with probabilities, to stand for all of them.

    Args:
        data: A DataFrame or 2-D array of finite numbers, with a row per observation.
        size: How many rows to choose. The two reduction methods take a `tolerance` instead.
        method: The method's name, such as "fast-forward", "swap" or "moment-mip".
        seed: Decides every random step; methods that have none ignore it.
        probabilities: "free", "bounded" or "equal". Each method has its own default.
        weights: One non-negative number a row; they need not sum to 1.
        time_limit: Seconds for the whole call; methods that need no limit ignore it.
        problem: A problem or its variants, for "problem-driven"; other methods ignore it.
        **options: The method's own options.

    Raises:
        InputError: A `ValueError` that says what is wrong with the input.
    """
    entry = find_method(method)
    if probabilities is not None:
        options["probabilities"] = probabilities
    if time_limit is not None:
        if not isinstance(time_limit, Real) or not time_limit > 0:
            raise InputError(
                f"time_limit must be a positive number of seconds, not {time_limit!r}."
            )
        options |= {"time_limit": time_limit} if entry.timed else {}
    settings = validated(entry.options, options, entry.name)
    rows = Rows.of(data, weights)
    problems = _checked_problems(problem, rows) if entry.uses_problem else ()
    return run_method(entry, settings, rows, size, seed, problems)


def _checked_problems(problem: Any, rows: Rows) -> Sequence[Problem]:
    problems = problem if isinstance(problem, list | tuple) else [problem]
    if problem is None or not problems:
        raise InputError(
            'problem-driven needs a problem: pass problem=evaluation.load_problem("portfolio"), '
            "or --problem on the command line."
        )
    for each in problems:
        check_problem(each)
        if hasattr(each, "check"):
            each.check(rows)
    return problems
