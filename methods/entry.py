"""`select()`: check the input once, run a method, and give its choice in the caller's terms."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from methods.errors import InputError, NotApplicableError, validated
from methods.matching import points_to_match
from methods.method import AnyMethod, Choice, Deadline, Options, Request
from methods.probabilities import Limits, Mode
from methods.problem import Problem, check_problem
from methods.registry import DEFAULT_METHOD, find_method
from methods.rows import Rows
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


def run_method(
    method: AnyMethod,
    options: Options,
    rows: Rows,
    size: int | None,
    seed: int,
    problems: Sequence[Problem],
) -> Selection:
    """`select()`, for a method, options and rows that are already checked."""
    deadline = Deadline(getattr(options, "time_limit", None))
    if not _is_whole(seed) or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}.")
    kept = np.flatnonzero(rows.weights)
    weighted = rows if len(kept) == len(rows) else rows.take(kept, rows.weights[kept])
    by_tolerance = getattr(options, "tolerance", None) is not None
    if by_tolerance and size is not None:
        raise InputError("give either size or tolerance, not both.")
    size = len(kept) if by_tolerance else checked_size(size, rows)
    points, emphasis = points_to_match(weighted, options, scale_free=method.scale_free)
    if obstacle := method.obstacle(len(points), points.shape[1], options):
        raise NotApplicableError(f"{method.name}: {obstacle}")
    limits = Limits.of(options.probabilities, options.max_ratio)

    whole = size == len(kept) and not by_tolerance and not method.external
    if whole and limits.admit(weighted.weights):
        choice = Choice(np.arange(size), weighted.weights)
    else:
        seed = int(seed) if method.seeded else 0
        weights = weighted.weights.copy()  # kernels would be compiled anew for a read-only array
        request = Request(
            points, weights, emphasis, size, limits, seed, deadline, weighted, problems
        )
        choice = method.choose(request, options)

    order = np.argsort(choice.indices)
    indices = kept[choice.indices[order]]
    labels = [rows.labels[position] for position in indices.tolist()]
    probabilities = limits.impose(choice.probabilities[order])
    return Selection(indices, probabilities, labels, method.name, choice.status, choice.bound)


def checked_size(size: Any, rows: Rows) -> int:
    """`size` as an integer, if that many rows can be chosen."""
    available = np.count_nonzero(rows.weights)
    if not _is_whole(size) or not 1 <= size <= available:
        which = "rows" if available == len(rows) else "rows of positive weight"
        raise InputError(
            f"size is {size!r}, but the data have {available} {which}. "
            f"Give a whole number from 1 to {available}."
        )
    return int(size)


def _is_whole(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)
