"""Run a method on checked input: season by season, and around the rows that are forced in."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from methods.arrays import Indices
from methods.errors import InputError, NotApplicableError, SelectionWarning
from methods.forcing import forced_rows
from methods.matching import points_to_match
from methods.method import AnyMethod, Choice, Deadline, Options, Request
from methods.probabilities import Limits
from methods.problem import Problem
from methods.rows import Rows
from methods.search.around import choose_around
from methods.selection import Selection


def run_method(
    method: AnyMethod,
    options: Options,
    rows: Rows,
    size: int | None,
    seed: int,
    problems: Sequence[Problem],
) -> Selection:
    """With seasons, `size` counts in each, and a season's probabilities sum to its weight."""
    deadline = Deadline(getattr(options, "time_limit", None))
    if not _is_whole(seed) or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed!r}.")
    by_tolerance = getattr(options, "tolerance", None) is not None
    if by_tolerance and (size is not None or options.include):
        raise InputError("give either a tolerance or a size, not both; include needs a size.")
    size = None if by_tolerance else checked_size(size, rows)
    kept = np.flatnonzero(rows.weights)
    weighted = rows if len(kept) == len(rows) else rows.take(kept, rows.weights[kept])
    points, emphasis = points_to_match(weighted, options, scale_free=method.scale_free)
    whole = Request(
        points,
        weighted.weights.copy(),  # kernels would be compiled anew for a read-only array
        emphasis,
        size or len(kept),
        Limits.of(options.probabilities, options.max_ratio),
        int(seed) if method.seeded else 0,
        deadline,
        weighted,
        problems,
        _forced(weighted, options, size),
    )
    groups = weighted.by_season()
    choices = []
    for done, members in enumerate(groups):
        request = whole
        if len(groups) > 1:
            part = whole.among(members, size or len(members))
            share = Deadline(deadline.left / (len(groups) - done))
            # With one seed, every season would draw the same positions, and so the same years.
            own_seed = int(np.random.default_rng([whole.seed, done]).integers(2**32))
            request = replace(part, deadline=share, seed=own_seed)
        choices.append(_choose(method, options, request, by_tolerance=by_tolerance))
    return _selection(method, rows, [kept[members] for members in groups], choices)


def checked_size(size: Any, rows: Rows) -> int:
    """`size` as an integer, if that many rows can be chosen."""
    available = min(np.count_nonzero(rows.weights[members]) for members in rows.by_season())
    if not _is_whole(size) or not 1 <= size <= available:
        which = "rows" if rows.values.ndim == 2 else "whole periods"
        which += "" if rows.weights.all() else " of positive weight"
        which += "" if rows.seasons is None else " in the shortest season"
        raise InputError(
            f"size is {size!r}, but the data have {available} {which}. "
            f"Give a whole number from 1 to {available}."
        )
    return int(size)


def _forced(rows: Rows, options: Options, size: int | None) -> Indices:
    forced = forced_rows(rows, options.include)
    most = max(np.isin(forced, members).sum() for members in rows.by_season())
    if size and most > size:
        raise InputError(f"include names {most} rows, more than the size of {size}.")
    if most and options.probabilities == "equal":
        warnings.warn(
            f"with equal probabilities, each included row gets 1/{size}, however rare it is.",
            SelectionWarning,
            stacklevel=4,
        )
    return forced


def _choose(method: AnyMethod, options: Options, request: Request, *, by_tolerance: bool) -> Choice:
    count, width = request.points.shape
    if obstacle := method.obstacle(count, width, options):
        raise NotApplicableError(f"{method.name}: {obstacle}")

    def choose(part: Request) -> Choice:
        all_rows = part.size == len(part.weights) and not by_tolerance and not method.external
        if all_rows and part.limits.admit(part.weights):
            return Choice(np.arange(part.size), part.weights)
        return method.choose(part, options)

    # A method that asks the problem must see the forced rows, which weigh on every decision.
    choice = choose(request) if method.uses_problem else choose_around(request, choose)
    order = np.argsort(choice.indices)
    probabilities = request.limits.impose(choice.probabilities[order])
    return replace(choice, indices=choice.indices[order], probabilities=probabilities)


def _selection(
    method: AnyMethod, rows: Rows, groups: list[Indices], choices: list[Choice]
) -> Selection:
    pairs = list(zip(groups, choices, strict=True))
    indices = np.concatenate([members[choice.indices] for members, choice in pairs])
    order, (first, *others) = np.argsort(indices), choices
    probabilities = first.probabilities
    if others:
        parts = [rows.weights[members].sum() * choice.probabilities for members, choice in pairs]
        probabilities = np.concatenate(parts)[order]
    return Selection(
        indices[order],
        probabilities,
        [rows.labels[position] for position in indices[order].tolist()],
        method.name,
        "ok" if all(choice.status == "ok" for choice in choices) else "time_limit",
        None if others else first.bound,
    )


def _is_whole(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)
