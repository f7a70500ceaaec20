"""`all-rows`: the baseline that selects nothing, and solves on all the rows to select from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from methods import InputError, NotApplicableError, Problem, Rows, Scenarios, Selection, Solution
from methods.method import Choice, Control, Method, Options, Request
from methods.pipeline import Selector
from methods.users.checked_problem import CheckedProblem

_NO_OPTIMUM = "all-rows: the problem offers no optimum on all rows."


class AllRowsOptions(Options, frozen=True):
    """What the plan has found out. The user sets none of it."""

    offered: bool = True
    """Whether any problem offers an optimum."""


def _choose(request: Request, options: AllRowsOptions) -> Choice:
    return Choice(np.arange(len(request.weights)), request.weights)


ALL_ROWS = Method("all-rows", _choose, AllRowsOptions, seeded=False, scale_free=True, external=True)


class _Whole(Scenarios):
    """All of a history, for which a problem is asked for its optimum."""


@dataclass(frozen=True)
class AllRows(Selector):
    """The selector of `all-rows`. Its selection lists no rows, so a record's `indices` are []."""

    options: AllRowsOptions

    def check(self, rows: Rows, size: int) -> None:
        """Accept any size, since it has one of its own."""

    def run(
        self,
        rows: Rows,
        size: int | None,
        seed: int,
        problems: Sequence[Problem],
        control: Control | None = None,
    ) -> tuple[Selection, Scenarios]:
        """The empty selection, and one row as its own history: its distances are 0 too."""
        if not self.options.offered:
            raise NotApplicableError(_NO_OPTIMUM)
        nothing = Selection(np.zeros(0, dtype=np.int64), np.zeros(0), [], self.method.name, "ok")
        return _AllOf(**vars(nothing), weights=rows.weights), Scenarios.whole(_heaviest(rows))

    def scenarios(
        self, rows: Rows, indices: Any, probabilities: Any, assigned: Any = None
    ) -> Scenarios:
        return _Whole.whole(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class _AllOf(Selection):
    """The selection of all the rows that have these weights, which it does not list."""

    weights: Any

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())


class SolvingAllRows(CheckedProblem):
    """A problem that meets the scenarios of `all-rows` with its `optimum`, which may be quicker."""

    def solve(self, scenarios: Scenarios) -> Solution:
        if not isinstance(scenarios, _Whole):
            return super().solve(scenarios)
        if (solution := self.optimum(scenarios.history)) is None:
            raise NotApplicableError(f"{_NO_OPTIMUM} Leave that method out.")
        return solution


def all_rows_selector(settings: Mapping[str, Any], where: str) -> AllRows:
    """The selector, if `settings` are empty."""
    for name in settings:
        raise InputError(f"{where}: all-rows selects nothing, so it does not take {name}.")
    return AllRows(ALL_ROWS, AllRowsOptions())


def without_optimum(selector: Selector) -> Selector:
    """The selector of `all-rows` for problems of which none offers an optimum."""
    return replace(selector, options=AllRowsOptions(offered=False))


def offers_optimum(problem: Problem, rows: Rows) -> bool:
    """Whether a problem gives an optimum. A user's own `optimum` is tried on one of the rows."""
    own = getattr(getattr(problem, "wrapped", None), "optimum", None)
    if own is None or getattr(own, "__func__", None) is Problem.optimum or rows.source:
        return True
    try:
        return problem.optimum(_heaviest(rows)) is not None
    except InputError:  # it tried, and one row was too few
        return True


def _heaviest(rows: Rows) -> Rows:
    return rows.take(np.array([rows.weights.argmax()]), np.ones(1))
