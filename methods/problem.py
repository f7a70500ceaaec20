"""What an optimisation problem must offer for scenario sets to be judged on it."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Indices, Matrix, Vector
from methods.errors import InputError
from methods.rows import Rows, Scenarios

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from methods.conditional.tree import Tree

Decision = Mapping[str, float]
Sense = Literal["min", "max"]


class UnknownSenseError(InputError):
    """A problem was asked for its sense, which it only learns by building a row."""

    def __init__(self) -> None:
        super().__init__(
            "the model's sense comes from its objective, so it is not known until a row has been "
            "built. Call check first."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return UnknownSenseError, ()


@dataclass(frozen=True)
class Solution:
    """The best decision for some scenarios.

    Attributes:
        decision: The value of each part of the decision, by name.
        value: The objective on those scenarios.
        gap: If the solve stopped early, by what share of `value` a better decision may exist.

    Example:
        >>> Solution({"capacity": 120.0}, value=840.0).decision["capacity"]
        120.0
    """

    decision: Decision
    value: float
    gap: float = 0.0


@dataclass(frozen=True, eq=False)
class RiskLevel:
    """Where a decision stands, on some rows, against a chance or CVaR constraint.

    Attributes:
        name: The constraint's name.
        level: The probability of a violation, or the CVaR.
        limit: The most that `level` may be.
        tail: The share of the rows that the constraint is about: the allowed probability, or alpha.
        severities: How badly each row does, in any unit. More is worse.
        edge: The severity that the constraint turns on: the worst outside the allowed share, or
            the mean within the tail. One scenario of this severity stands for the constraint.

    Example:
        >>> RiskLevel("short", 0.5, 0.25, 0.25, np.array([-1.0, 3.0]), edge=3.0).breach
        1.0
    """

    name: str
    level: float
    limit: float
    tail: float
    severities: Vector
    edge: float

    @property
    def breach(self) -> float:
        """By what share of its limit the level exceeds that; 0 if it does so only by rounding."""
        scale = abs(self.limit) or float(np.abs(self.severities).mean()) or 1.0
        excess = (self.level - self.limit) / scale
        return excess if excess > 1e-6 else 0.0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How a fixed decision does on some rows.

    Attributes:
        value: The objective. Where some rows are infeasible, it is taken over the others.
        contributions: One number a row, whose weighted mean is `value`. Those of infeasible rows
            are ignored.
        infeasible: Which rows the decision cannot be carried out on, if there are any.
        metrics: Further figures for the tables, by name.
        features: (rows, any): quantities whose means a set should keep near this decision.
        risks: The level of each chance or CVaR constraint. A breach of one comes before the value.
        gap: The largest relative gap of a row's solve that stopped early.

    Example:
        >>> costs = np.array([3.0, 5.0])
        >>> Evaluation(4.0, costs, metrics={"worst": 5.0}).value
        4.0
    """

    value: float
    contributions: Vector = field(repr=False)
    infeasible: NDArray[np.bool_] | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    features: Matrix | None = field(default=None, repr=False)
    risks: Sequence[RiskLevel] = ()
    gap: float = 0.0


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What a fixed decision leads to on each row by itself, before any weights or risk measure.

    Attributes:
        values: Each row's profit or cost, or NaN where the decision cannot be carried out.
        slopes: (rows, any): how each value changes with the parts of the decision, if known.
        metrics: Further figures with one number a row, by name.
        gap: The largest relative gap of a row's solve that stopped early.
        tangent: False if a row's second stage is no LP, so that its slopes prove nothing.

    Example:
        >>> Outcomes(np.array([3.0, np.nan, 5.0])).take(np.array([0, 2])).values.tolist()
        [3.0, 5.0]
    """

    values: Vector
    slopes: Matrix | None = None
    metrics: Mapping[str, Vector] = field(default_factory=dict)
    gap: float = 0.0
    tangent: bool = True

    def __post_init__(self) -> None:
        as_array = partial(np.asarray, dtype=float)
        slopes = None if self.slopes is None else as_array(self.slopes)
        metrics = {name: as_array(values) for name, values in self.metrics.items()}
        vars(self).update(values=as_array(self.values), slopes=slopes, metrics=metrics)

    def take(self, positions: Indices) -> "Outcomes":
        """Give the outcomes of the rows at `positions`."""
        slopes = None if self.slopes is None else self.slopes[positions]
        metrics = {name: values[positions] for name, values in self.metrics.items()}
        return replace(self, values=self.values[positions], slopes=slopes, metrics=metrics)


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The decisions of a problem whose second stage is an LP, from which a bound can be proved.

    Each row's cost must be convex in the decision, or its profit concave, and column k of the
    outcomes' `slopes` its subgradient in `names[k]`. A missing constraint weakens the bound.
    """

    names: tuple[str, ...]
    columns: tuple[Vector, Vector]
    """The least and the greatest value of each part of the decision."""
    integer: NDArray[np.bool_]
    matrix: Any = None
    """A sparse array. `matrix @ decision` must lie between the two vectors of `rows`."""
    rows: tuple[Vector, Vector] | None = None
    risk_weight: float = 0.0
    """The objective is (1 − risk_weight)·mean + risk_weight·CVaR over the worst `alpha`."""
    alpha: float = 1.0


class Problem(Protocol):
    """One model with fixed parameters: its `sense`, `solve` and `evaluate`.

    Subclass it to inherit the optional `check`, `optimum` and `plot`.

    Example:
        >>> class Forecast(Problem):
        ...     sense = "min"
        ...
        ...     def solve(self, scenarios):
        ...         decision = {"level": scenarios.weights @ scenarios.values[:, 0]}
        ...         return Solution(decision, self.evaluate(decision, scenarios).value)
        ...
        ...     def evaluate(self, decision, rows):
        ...         losses = (rows.values[:, 0] - decision["level"]) ** 2
        ...         return Evaluation(float(rows.weights @ losses), losses)
        >>> Forecast().optimum(Rows.of([[0], [4]])).value
        4.0
    """

    @property
    def sense(self) -> Sense:
        """Whether the objective is minimised or maximised: "min" or "max"."""

    def solve(self, scenarios: Scenarios) -> Solution:
        """Give the best decision for `scenarios`, whose weights are their probabilities."""

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        """Give how a fixed `decision` does on `rows`."""

    def check(self, rows: Rows) -> None:
        """Raise `InputError` if `rows` cannot be meant for this problem."""
        return

    def optimum(self, rows: Rows) -> Solution | None:
        """Give the best decision for all `rows`, or None where that is out of reach."""
        return self.solve(Scenarios.whole(counted_rows(self, rows)))

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure | None":
        """Draw some of a sweep's `results` beside the `optima` under a `title`, or give None."""
        return None


class SeparableProblem(Problem):
    """A problem whose rows have outcomes of their own, apart from how those are summed up.

    Write `sense`, `solve` and `outcomes`. The objective is the mean outcome, unless `summarise` is
    replaced too. A row's outcome is then computed once, whatever weights it is judged under.

    Example:
        >>> class Forecast(SeparableProblem):
        ...     sense = "min"
        ...
        ...     def solve(self, scenarios):
        ...         decision = {"level": scenarios.weights @ scenarios.values[:, 0]}
        ...         return Solution(decision, self.evaluate(decision, scenarios).value)
        ...
        ...     def outcomes(self, decision, rows):
        ...         return Outcomes((rows.values[:, 0] - decision["level"]) ** 2)
        >>> Forecast().evaluate({"level": 1}, Rows.of([[0], [4]])).value
        5.0
    """

    separable = True
    quick = False
    """Whether all rows' outcomes cost next to nothing, so that judging on a few would not pay."""

    @abstractmethod
    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        """Give the outcome of `decision` on each of `rows`, which must not depend on the others."""

    def first_stage(self, rows: Rows) -> FirstStage | None:
        """Give the decisions that `rows` allow, if the second stage is an LP, and else None."""
        return None

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        """Give the evaluation of `decision` from its `outcomes`, under these `weights`."""
        infeasible = np.isnan(outcomes.values)
        if (kept := feasible_weights(weights, infeasible)) is None:
            return Evaluation(math.nan, outcomes.values, infeasible)
        value, *means = (
            float((kept * np.where(infeasible, 0, each)).sum())
            for each in (outcomes.values, *outcomes.metrics.values())
        )
        metrics = dict(zip(outcomes.metrics, means, strict=True))
        return Evaluation(
            value, outcomes.values, infeasible, metrics, outcomes.slopes, gap=outcomes.gap
        )

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        """Return the summary of the outcomes on `rows`. One of weight 0 contributes 0."""
        counted = rows.with_weight()
        evaluation = self.summarise(decision, self.outcomes(decision, counted), counted.weights)
        return evaluation if counted is rows else _padded(evaluation, rows.weights > 0)


def _padded(evaluation: Evaluation, counted: NDArray[np.bool_]) -> Evaluation:
    """Return an evaluation of the `counted` rows as one of all rows, with zeros for the others."""

    def pad(values: Any) -> Any:
        if values is None:
            return None
        values = np.asarray(values)
        padded = np.zeros((len(counted), *values.shape[1:]), values.dtype)
        padded[counted] = values
        return padded

    return replace(
        evaluation,
        contributions=pad(evaluation.contributions),
        infeasible=pad(evaluation.infeasible),
        features=pad(evaluation.features),
        risks=[replace(each, severities=pad(each.severities)) for each in evaluation.risks],
    )


class ChronologicalProblem(Problem):
    """A problem whose rows follow one another, as with storage that is carried between days.

    `solve` links the scenarios through their `assignment`. `evaluate` only ever gets the true
    sequence of a whole span, never a subset or other weights.

    Example:
        >>> class Tank(ChronologicalProblem):
        ...     sense = "min"
        ...
        ...     def solve(self, scenarios):
        ...         need = float(scenarios.values[scenarios.assignment, 0].cumsum().max())
        ...         return Solution({"size": need}, need)
        ...
        ...     def evaluate(self, decision, rows):
        ...         overflows = rows.values[:, 0].cumsum() > decision["size"]
        ...         costs = np.full(len(rows), decision["size"])
        ...         return Evaluation(decision["size"], costs, overflows)
        >>> history = Rows.of([[2], [3], [-4], [2]])
        >>> Tank().solve(Scenarios.among(history, [0, 2], [0.75, 0.25])).decision
        {'size': 4.0}
    """

    chronological = True


def is_separable(problem: object) -> bool:
    """Whether `problem` is a `SeparableProblem`, or wraps one."""
    return getattr(problem, "separable", False) is True


def is_chronological(problem: object) -> bool:
    """Whether `problem` is a `ChronologicalProblem`, or wraps one."""
    return getattr(problem, "chronological", False) is True


def counted_rows(problem: object, rows: Rows) -> Rows:
    """Return `rows` without those of weight 0, unless the problem needs their whole sequence."""
    return rows if is_chronological(problem) or is_staged(problem) else rows.with_weight()


def known_sense(problem: Any) -> Sense | None:
    """Return the problem's sense, or None if it has to build a row first."""
    try:
        return problem.sense
    except UnknownSenseError:
        return None


def feasible_weights(weights: Vector, infeasible: NDArray[np.bool_]) -> Vector | None:
    """Give the weights of the feasible rows alone, summing to 1, or None if they have none."""
    if not infeasible.any():
        return weights
    kept = np.where(infeasible, 0, weights)
    return kept / kept.sum() if kept.any() else None


def check_problem(problem: object) -> None:
    """Raise `InputError` unless `problem` has the parts that every problem needs."""
    kind, parts = "a problem", ["sense", "solve", "evaluate"]
    if is_staged(problem):
        kind, parts = "a multi-stage problem", ["sense", "initial_state", "move"]
    for name in parts:
        if not _has(problem, name):
            raise InputError(
                f"{kind} needs sense, {parts[1]} and {parts[2]}, but {type(problem).__name__} has "
                f"no {name}. evaluation.load_problem makes problems from a name or a Pyomo model."
            )
    with suppress(UnknownSenseError):
        if (sense := getattr(problem, "sense", None)) not in ("min", "max"):
            raise InputError(f'a problem\'s sense must be "min" or "max", not {sense!r}.')


def _has(problem: object, name: str) -> bool:
    try:
        return hasattr(problem, name)
    except UnknownSenseError:
        return True


def shortfall(sense: Sense, value: float, best: float) -> float:
    """Give by how much `value` is worse than `best`; negative if it is better."""
    return value - best if sense == "min" else best - value


@dataclass(frozen=True)
class Move:
    """What a multi-stage problem does at the root of a tree.

    Attributes:
        state: The state that it hands to the next stage, by name.
        value: The cost or profit of the root's stage alone.
        expected: The objective over the whole tree, with the worth of the final states.
        gap: If the solve stopped early, by what share of `expected` a better plan may exist.

    Example:
        >>> Move({"stock": 2.0}, value=4.0, expected=9.0).state["stock"]
        2.0
    """

    state: Decision
    value: float
    expected: float
    gap: float = 0.0


class StagedProblem(Protocol):
    """A problem of many stages, each of which sees its row and the state that the last one left."""

    staged: bool = True

    @property
    def sense(self) -> Sense:
        """Whether the objective is minimised or maximised: "min" or "max"."""

    def check(self, rows: Rows) -> None:
        """Raise `InputError` if `rows` cannot be meant for this problem."""
        return

    def initial_state(self, rows: Rows) -> Decision:
        """Give the state in which a run begins. `rows` are the history before it."""

    def move(self, tree: "Tree", state: Decision) -> Move:
        """Solve on `tree` from `state`, and give what is done at its root."""

    def final_value(self, state: Decision) -> float:
        """Give what ending in `state` adds to the objective."""
        return 0.0


def is_staged(problem: object) -> bool:
    """Whether `problem` is a `StagedProblem`, or wraps one."""
    return getattr(problem, "staged", False) is True


def check_tree(tree: object) -> None:
    """Raise `InputError` unless `tree` is a tree, as `StagedProblem.move` needs."""
    if not hasattr(tree, "parents"):
        raise InputError(f"move takes a Tree, as from Analogs.tree, not a {type(tree).__name__}.")


def state_values(state: Decision, names: Sequence[str]) -> Vector:
    """Give a state's values in the order of `names`, which must be all that it has."""
    if not isinstance(state, Mapping) or set(state) != set(names):
        raise InputError(f"a state must give a number for each of {list(names)}, not {state!r}.")
    for name, value in state.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f'the state "{name}" must be a finite number, not {value!r}.')
    return np.array([state[name] for name in names], dtype=float)
