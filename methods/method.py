"""What a selection method is given, what it returns, and how it describes itself."""

import math
import re
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, NonNegativeFloat

from methods.arrays import Indices, Matrix, Vector
from methods.data.included import forced_rows
from methods.errors import InputError
from methods.probabilities import Limits, Mode
from methods.problem import Problem
from methods.rows import Rows, Scenarios
from methods.search.spreading import Spreader
from methods.selection import Status
from methods.users.code import UserCode

Count = Annotated[int, Field(ge=1)]
Seconds = Annotated[float, Field(gt=0)]
Probabilities = Annotated[Mode, Field(description="free, bounded or equal.")]

MEMORY_BUDGET = 2**29
"""Bytes that a method may spend on a table of all pairs of rows, or of all rows' features."""


def _texts(value: Any) -> list[str]:
    """Give what `include` names. Commas part a text, except within a label such as ('a', 1)."""
    parts = re.split(r",(?![^(]*\))", value) if isinstance(value, str) else value
    return sorted(str(part).strip() for part in (parts if np.iterable(parts) else [parts]))


def _by_name(weights: Any) -> Any:
    return (
        {str(name): weight for name, weight in weights.items()}
        if hasattr(weights, "items")
        else weights
    )


class Options(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True):
    """The options of every method. Each method adds its own."""

    probabilities: Probabilities = "free"
    max_ratio: Annotated[float, Field(ge=1)] = Field(
        10.0, description="With bounded probabilities, the largest over the smallest."
    )
    standardize: bool | None = Field(
        None,
        description="Divide columns by their standard deviations for matching. Unset, periods are "
        "standardised, and rows are if one column's deviation is over ten times another's.",
    )
    column_weights: Annotated[dict[str, NonNegativeFloat] | None, BeforeValidator(_by_name)] = (
        Field(None, description="How much columns count in matching, by name. The others weigh 1.")
    )
    aggregate: str = Field(
        "steps", description="Match periods on their steps, their mean, or blocks such as 6h."
    )
    include: Annotated[tuple[str, ...], BeforeValidator(_texts)] = Field(
        (), description="Rows to force in, by label or as an extreme such as max:load."
    )
    keep_means: Annotated[float, Field(gt=0, lt=1)] | None = Field(
        None,
        description="Keep every column's mean within this share. With no method or problem named, "
        "periods keep theirs within 0.01.",
    )
    approximate: bool = Field(
        False,
        description="On very many rows, choose among a sample of them, which is quick. With no "
        "method named, this is done where comparing all rows would take over a quarter of an hour.",
    )

    def deciding(self, rows: Rows) -> dict[str, Any]:
        """Give what these options decide on `rows`, for the id of a stored set.

        Defaults are left out, so that a new option voids no set. Included rows count by their
        positions, however they were named.
        """
        included = {"include": forced_rows(rows, self.include).tolist()} if self.include else {}
        return self.model_dump(exclude_defaults=True) | included

    @property
    def fixed_size(self) -> int | None:
        """The only size that a set with these options can have, if there is just one."""
        return None


def option_help(model: type[BaseModel], skip: Collection[str] = ()) -> str:
    """Give a line for each option of `model`, with its default and description, for a docstring."""
    lines = []
    for name, each in model.model_fields.items():
        unset = each.is_required() or each.default_factory or each.default in (None, ())
        if name not in skip:
            lines.append(f"{name}{'' if unset else f' = {each.default!r}'}: {each.description}")
    return "".join(f"        {line}\n" for line in lines)


class Deadline:
    """The moment at which a time limit, counted from now, runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return self.left == 0


Tell = Callable[[str], None]


def silent(state: str) -> None:
    """Tell no one of the progress."""


@dataclass(frozen=True)
class Round:
    """How far a search has come."""

    number: int
    best_value: float
    """The objective, on all rows, of the best set that has been judged on all of them, summed over
    the variants. NaN while no such set is feasible."""
    seconds: float
    gap: float | None
    """The proven gap so far, if one is being worked out."""

    def __str__(self) -> str:
        gap = "" if self.gap is None else f", gap at most {100 * self.gap:.3g}%"
        value = (
            "no value yet" if math.isnan(self.best_value) else f"best value {self.best_value:.6g}"
        )
        return f"round {self.number}: {value}{gap}, {self.seconds:.1f} s"


@dataclass
class Control:
    """How a long search is run and watched. None of it changes a finished search's result."""

    progress: Callable[[Round | str], object] | None = None
    workers: int | Spreader = 1
    """How many processes share the rows of an evaluation, or what provides them."""
    keep_on_interrupt: bool = False
    """Whether Ctrl-C ends the search as a time limit would, and sets `interrupted`."""
    interrupted: bool = False

    def __post_init__(self) -> None:
        if not callable(self.workers) and not (isinstance(self.workers, int) and self.workers > 0):
            raise InputError(f"`workers` must be a whole number above 0, not {self.workers!r}.")


@dataclass(frozen=True, eq=False)
class Request:
    """Checked input: every row has weight, and every column varies unless none does."""

    points: Matrix
    """(rows, columns): the data as they are to be matched, scaled and weighted."""
    weights: Vector
    emphasis: Vector
    """The columns' weights, for the moment distances, which undo any scaling of `points`."""
    size: int
    """How many rows to choose; with a tolerance, the most that may be."""
    limits: Limits
    seed: int
    deadline: Deadline
    rows: Rows
    """The same rows as they were given, for methods that solve a problem on them."""
    problems: Sequence[Problem]
    forced: Indices
    """Rows that must be chosen. Only methods that use the problem ever see any."""
    control: Control = field(default_factory=Control)
    is_long: bool = False
    """Whether the choice takes long enough for `tell` to be heard."""

    def tell(self, state: str) -> None:
        """Say how far a long choice has come, if anyone has asked for its progress."""
        if self.is_long and self.control.progress:
            self.control.progress(state)

    def among(self, members: Indices, size: int) -> "Request":
        """Give the request to choose `size` of these ascending rows."""
        weights = self.weights[members] / self.weights[members].sum()
        forced = np.flatnonzero(np.isin(members, self.forced))
        rows, points = self.rows.take(members, weights), self.points[members]
        return replace(self, points=points, weights=weights, size=size, rows=rows, forced=forced)

    def scenarios(self, chosen: Indices, probabilities: Vector) -> Scenarios:
        """Give a set of these rows in the form that a problem is solved on."""
        return Scenarios.among(self.rows, chosen, probabilities, lambda: self.points)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True, eq=False)
class Choice:
    """Positions in a request's `points`, in any order, and their probabilities."""

    indices: Indices
    probabilities: Vector
    status: Status = "ok"
    bound: float | None = None
    gap: float | None = None
    played_by: Indices | None = None
    """For each of the points, the chosen one that stands for it, if the method chose that too."""
    approximate: bool = False

    @classmethod
    def equally_likely(cls, indices: Indices) -> "Choice":
        return cls(indices, np.full(len(indices), 1 / len(indices)))


_Options = TypeVar("_Options", bound=Options)


@dataclass(frozen=True)
class Method(Generic[_Options]):
    """A method's entry in the registry."""

    name: str
    choose: Callable[[Request, _Options], Choice]
    options: type[_Options]
    seeded: bool
    revision: int = 1
    """Raised whenever results or defaults change, so that stored sets are not served for them."""
    uses_problem: bool = False
    external: bool = False
    """Whether the choice is the user's, and so must be asked for even if it is of every row."""
    code: UserCode | None = None
    """The user's function, if the method is one."""
    scale_free: bool = False
    """Whether the columns' units make no difference."""
    obstacle: Callable[[int, int, _Options], str | None] = lambda rows, columns, options: None
    """Why the method cannot apply to so many rows and columns, and what to use instead."""
    passes: Callable[[int, _Options], float] = lambda size, options: 0
    """Its time on many rows, as a multiple of that for the costs between all pairs of them."""

    @property
    def timed(self) -> bool:
        """Whether the method takes a time limit."""
        return "time_limit" in self.options.model_fields


AnyMethod = Method[Any]
