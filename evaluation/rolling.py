"""A rolling backtest: at each held-out row, look ahead from the past alone, decide, and move on.

An *origin* is the last row that has been seen when a tree is built. A two-stage problem decides
there for the row that follows. A multi-stage problem decides for the origin itself.
"""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from evaluation.risk import Tail
from evaluation.scoring import Score, score_evaluated
from methods import (
    Evaluation,
    InputError,
    NoSelectionError,
    Outcomes,
    Rows,
    Scenarios,
    Solution,
    Tree,
)
from methods.arrays import Matrix, Vector
from methods.binding import BoundProblem
from methods.conditional.options import AnalogOptions
from methods.conditional.past import Past
from methods.data.history import with_columns
from methods.pipeline import Selector
from methods.problem import Decision, RiskLevel

if TYPE_CHECKING:
    from methods.conditional.construction import TreeBuilder

REVISION = 4
"""Raised whenever results change, so that stored ones are not served for them."""

RANK_BINS = 10
CENTRAL = 0.8
"""The share of outcomes that the central interval is meant to cover."""

UNCONDITIONED: dict[str, Any] = {
    "weighting": "none",
    "calendar": False,
    "shift": False,
    "bounds": {},
    "covariates": (),
    "forecasts": (),
}
_ONE = np.ones(1)


@dataclass(frozen=True)
class Lookahead:
    """The analog options, the horizon and the branching by which a series looks ahead."""

    options: AnalogOptions
    horizon: int
    branching: tuple[int, ...] = ()
    """The children of a node at the first stages. Without any, a set is a fan."""
    is_point: bool = False
    """Whether the series is the point forecast, which selects nothing."""
    is_latest: bool = False
    """Whether the series takes the latest rows or periods as they are, and selects nothing."""

    @property
    def fixed_size(self) -> int | None:
        """The number of leaves, or None for a fan of any size."""
        return math.prod(self.branching) if self.branching or self.is_point else None

    def stages(self, size: int) -> list[int]:
        """The children of a node at every stage. `size` is that of a fan."""
        first = self.branching or (self.fixed_size or size,)
        return [*first, *[1] * (self.horizon - len(first))]

    @property
    def is_conditioned(self) -> bool:
        """Whether the present has any effect on the scenarios."""
        options = self.options
        return (
            self.is_latest or options.weighting != "none" or options.calendar or bool(options.shift)
        )


@dataclass(frozen=True)
class TreeShapes:
    """The trees of a fold without their values, as lists that run on from tree to tree."""

    parents: list[int]
    """Each tree begins with a -1."""
    indices: list[int]
    probabilities: list[float]
    """The probabilities of the leaves alone."""
    kinds: list[str]
    """The kind of each tree."""

    @classmethod
    def of(cls, trees: Sequence[Tree]) -> "TreeShapes":
        parts = ((t.parents, t.indices, t.probabilities[_leaves(t.parents)]) for t in trees)
        parents, indices, shares = (np.concatenate(x).tolist() for x in zip(*parts, strict=True))
        return cls(parents, indices, shares, [tree.kind for tree in trees])

    def __iter__(self) -> Iterator[tuple[Any, Any, Vector]]:
        """Yield each tree's parents, indices and probabilities."""
        starts, used = np.flatnonzero(np.array(self.parents) < 0).tolist(), 0
        for start, stop in pairwise([*starts, len(self.parents)]):
            parents, shares = np.array(self.parents[start:stop]), np.zeros(stop - start)
            leaves = _leaves(parents)
            shares[leaves] = self.probabilities[used : (used := used + leaves.sum())]
            for node in range(len(parents) - 1, 0, -1):
                shares[parents[node]] += shares[node]
            yield parents, np.array(self.indices[start:stop]), shares


def _leaves(parents: Any) -> Any:
    return np.bincount(parents[1:], minlength=len(parents)) == 0


@dataclass(frozen=True)
class BacktestStep:
    """One decision that was carried out."""

    row: int
    """The position of the row that the decision was for."""
    decision: Decision
    """For a multi-stage problem, the outgoing state."""
    value: float
    """The realised cost or profit. NaN if the decision was infeasible."""


@dataclass(frozen=True)
class BacktestResult:
    """A problem's decisions over a fold. The score's values are means per step."""

    score: Score
    steps: list[BacktestStep]
    solve_seconds: float


@dataclass(frozen=True, eq=False)
class BacktestFold:
    """One fold of a rolling backtest."""

    train: Rows
    """The rows that the analogs are learned from, with all columns."""
    rows: Rows
    """The history from its beginning, with all columns. Only a step's own past is read of it."""
    held_out: range
    outcomes: tuple[int, ...]
    """The columns that scenarios have."""
    informing: tuple[int, ...]
    """The covariates and forecasts of any series."""
    staged: bool = False
    """Whether a multi-stage problem takes part, which needs a tree at every held-out row."""

    @cached_property
    def forecastable(self) -> list[int]:
        """The held-out rows that directly follow another, and so can be forecast."""
        return [row for row in self.held_out if self._past.follows(self.rows, row - 1)]

    @cached_property
    def origins(self) -> list[int]:
        """The rows at which a tree is built."""
        return sorted(
            {row - 1 for row in self.forecastable}.union(self.held_out if self.staged else ())
        )

    def build_trees(
        self,
        lookahead: Lookahead,
        size: int,
        selector: Selector,
        seed: int,
        problems: Sequence[BoundProblem],
    ) -> tuple[TreeShapes, dict[str, Any]]:
        """A tree for each origin, and how well their first stages forecast the next rows."""
        trees = []
        for origin in self.origins:
            with self._at(origin):
                trees.append(self._tree(lookahead, origin, size, selector, seed, problems))
        at = dict(zip(self.origins, trees, strict=True))
        pairs = [(at[row - 1], self._seen.by_step[row]) for row in self.forecastable]
        return TreeShapes.of(trees), forecast_scores(pairs)

    def _tree(
        self, ahead: Lookahead, origin: int, size: int, selector: Selector, seed: int, problems: Any
    ) -> Tree:
        builder, present = self._present(ahead, origin)
        if ahead.is_latest:
            return replace(builder.latest(origin, size, ahead.horizon), scales=self._past.scales)
        builder, _ = builder.suited(present, ahead.horizon)
        if ahead.is_point:
            return builder.mean_path(present, ahead.horizon)
        # With one seed, every step would draw the same positions.
        own_seed = int(np.random.default_rng([seed, origin]).integers(2**32))
        choose = builder.chooser(selector, own_seed, problems)
        return builder.tree(present, ahead.stages(size), choose, as_set=not ahead.branching)[0]

    def backtest(
        self, problem: BoundProblem, lookahead: Lookahead, shapes: TreeShapes
    ) -> BacktestResult:
        """Carry out a problem's first decision on each of the trees that `build_trees` returned."""
        stored = dict(zip(self.origins, zip(shapes, shapes.kinds, strict=True), strict=True))

        def tree_at(origin: int) -> Tree:
            builder, present = self._present(lookahead, origin)
            shape, kind = stored[origin]
            if kind == "mean":  # which is none of the history's rows
                horizon = lookahead.horizon
                return builder.suited(present, horizon)[0].mean_path(present, horizon)
            tree = replace(builder, shifted=kind == "shifted").replay(present, *shape)
            return replace(tree, scales=self._past.scales)

        if problem.kind == "staged":
            return self._run_staged(problem, tree_at)
        run = self._run_two_stage(
            problem, lambda row: problem.solve(self._first_stage(tree_at(row - 1), row))
        )
        assert run
        return run

    def perfect_foresight(self, problem: BoundProblem) -> BacktestResult | None:
        """The result with perfect foresight, or None if the problem offers no optimum."""
        if problem.kind != "staged":
            return self._run_two_stage(problem, lambda row: problem.optimum(self._row(row)))
        count, began = len(self.held_out), time.perf_counter()
        rows = self._seen.take(np.array(self.held_out), np.full(count, 1 / count))
        times = rows.times if self._past.clock.regular else None  # as in the trees
        path = Tree.path(rows.by_step, rows.labels, rows.columns, times, rows.step_hours)
        move = problem.move(path, problem.initial_state(self._history))
        value = move.expected / count
        return BacktestResult(
            Score({}, value, value, 0.0, {}, move.gap), [], time.perf_counter() - began
        )

    def _run_staged(self, problem: BoundProblem, tree_at: Any) -> BacktestResult:
        state, steps, gap, seconds = problem.initial_state(self._history), [], 0.0, 0.0
        expected = []
        for row in self.held_out:
            with self._at(row):
                tree, began = tree_at(row), time.perf_counter()
                move = problem.move(tree, state)
            seconds += time.perf_counter() - began
            state, gap = move.state, max(gap, move.gap)
            steps.append(BacktestStep(row, state, move.value))
            expected.append(move.expected / (tree.stages[-1] + 1))
        value = (sum(step.value for step in steps) + problem.final_value(state)) / len(steps)
        return BacktestResult(
            Score({}, float(np.mean(expected)), value, 0.0, {}, gap), steps, seconds
        )

    def _run_two_stage(self, problem: BoundProblem, decide: Any) -> BacktestResult | None:
        solutions, outcomes, evaluations, steps, seconds = [], [], [], [], 0.0
        for row in self.forecastable:
            with self._at(row):
                began = time.perf_counter()
                if (solution := decide(row)) is None:
                    return None
                seconds += time.perf_counter() - began
                if problem.kind == "separable":
                    outcomes.append(problem.outcomes(solution.decision, self._row(row)))
                    found = problem.summarise(solution.decision, outcomes[-1], _ONE)
                else:
                    found = problem.evaluate(solution.decision, self._row(row))
            failed = found.infeasible is not None and found.infeasible[0]
            solutions.append(solution)
            evaluations.append(found)
            steps.append(
                BacktestStep(row, solution.decision, np.nan if failed else float(found.value))
            )
        rows = self._seen.take(np.array(self.forecastable), np.full(len(steps), 1 / len(steps)))
        expected = float(np.mean([each.value for each in solutions]))
        whole = Solution({}, expected, max(each.gap for each in solutions))
        pooled = _pooled(evaluations, np.array([step.value for step in steps]))
        if outcomes and pooled.metrics:
            joint = _joint_metrics(problem, solutions[0].decision, outcomes, evaluations)
            pooled = replace(pooled, metrics={**pooled.metrics, **joint})
        return BacktestResult(score_evaluated(whole, pooled, rows), steps, seconds)

    def _present(self, lookahead: Lookahead, origin: int) -> tuple["TreeBuilder", Any]:
        builder, rows = _learned(self, lookahead.options.model_dump_json(), lookahead.is_latest)
        return builder, builder.past.present(rows, origin)

    @property
    def _past(self) -> Past:
        return _learned(self, AnalogOptions(**UNCONDITIONED).model_dump_json())[0].past

    @cached_property
    def _history(self) -> Rows:
        return with_columns(self.train, self.outcomes)

    @cached_property
    def _seen(self) -> Rows:
        return replace(with_columns(self.rows, self.outcomes), means=self._history.means)

    def _row(self, row: int) -> Rows:
        return self._seen.take(np.array([row]), _ONE)

    def _first_stage(self, tree: Tree, row: int) -> Scenarios:
        """A tree's first stage as scenarios for `row`, whose time they all have."""
        nodes = np.flatnonzero(tree.parents == 0)
        like = self._seen.take(np.full(len(nodes), row), tree.probabilities[nodes])
        labels = like.labels if tree.kind == "mean" else [tree.labels[node] for node in nodes]
        values = tree.values[nodes].reshape(like.values.shape)
        return Scenarios.whole(replace(like, values=values, labels=labels))

    @contextmanager
    def _at(self, row: int) -> Iterator[None]:
        """Name the step in the message of an error within."""
        try:
            yield
        except (InputError, NoSelectionError) as error:
            raise type(error)(f"at {self.rows.labels[row]}: {error}") from error.__cause__


@lru_cache(maxsize=16)
def _learned(fold: BacktestFold, options: str, whole: bool = False) -> tuple["TreeBuilder", Rows]:
    """The analogs for some options in JSON, and the rows with the columns that they read.

    If `whole`, they hold the held-out rows too, and nothing may be learned from them.
    """
    from methods.conditional.construction import TreeBuilder  # loads scikit-learn

    own = AnalogOptions.model_validate_json(options)
    unread = set(fold.informing) & set(own.outcome_columns(fold.rows.columns))
    kept = sorted({*fold.outcomes, *fold.informing} - unread)
    rows = with_columns(fold.rows, kept)
    return TreeBuilder(Past(rows if whole else with_columns(fold.train, kept), own), seed=0), rows


def _pooled(evaluations: list[Evaluation], values: Vector) -> Evaluation:
    """The steps' evaluations as one. A limit on risk holds for all the steps together."""
    if (infeasible := np.isnan(values)).any():
        return Evaluation(np.nan, values, infeasible)
    names = [name for name in evaluations[0].metrics if all(name in e.metrics for e in evaluations)]
    metrics = {name: float(np.mean([e.metrics[name] for e in evaluations])) for name in names}
    risks = [_pooled_risk(each) for each in zip(*(e.risks for e in evaluations), strict=True)]
    gap = max(each.gap for each in evaluations)
    return Evaluation(float(values.mean()), values, infeasible, metrics, risks=risks, gap=gap)


def _joint_metrics(
    problem: BoundProblem,
    decision: Decision,
    outcomes: list[Outcomes],
    evaluations: list[Evaluation],
) -> Mapping[str, float]:
    """A separable problem's metrics over all steps at once, as a CVaR must be taken.

    Those that would change if every step had this one `decision` are left out.
    """
    names = set.intersection(*(set(each.metrics) for each in outcomes))
    slopes = [each.slopes for each in outcomes if each.slopes is not None]
    joined = Outcomes(
        np.concatenate([each.values for each in outcomes]),
        np.concatenate(slopes) if len(slopes) == len(outcomes) else None,
        {name: np.concatenate([each.metrics[name] for each in outcomes]) for name in names},
    )
    joint = problem.summarise(decision, joined, np.full(len(outcomes), 1 / len(outcomes))).metrics
    for own, evaluation in zip(outcomes, evaluations, strict=True):
        swapped = problem.summarise(decision, own, _ONE).metrics
        joint = {k: v for k, v in joint.items() if swapped.get(k) == evaluation.metrics.get(k)}
    return joint


def _pooled_risk(steps: Sequence[RiskLevel]) -> RiskLevel:
    levels = np.array([each.level for each in steps])
    severities = np.concatenate([each.severities for each in steps])
    tail = Tail.of(-severities, np.full(len(steps), 1 / len(steps)), steps[0].tail)
    is_chance = steps[0].limit == steps[0].tail and np.isin(levels, (0, 1)).all()
    if not is_chance and np.allclose(levels, severities):  # one row's CVaR is its own loss
        return replace(steps[0], level=-tail.cvar, edge=-tail.cvar, severities=severities)
    edge = -tail.value_at_risk
    return replace(steps[0], level=float(levels.mean()), edge=edge, severities=severities)


def forecast_scores(pairs: Sequence[tuple[Tree, Any]]) -> dict[str, Any]:
    """The mean energy score and the calibration of trees' first stages, given the outcomes.

    Among S scenarios, an outcome falls into one of S + 1 gaps, which are equally likely if it is
    drawn as they were. It is spread evenly over its gap, so that the histogram is then flat for any
    S. No interval can be meant to cover more than the S - 1 inner gaps.
    """
    from methods.conditional.weighting import energy_score  # loads scikit-learn

    energies, covered, nominal, bins = [], [], [], []
    edges = np.linspace(0, 1, RANK_BINS + 1)
    for tree, actual in pairs:
        first = tree.parents == 0
        values, shares, count = tree.values[first], tree.probabilities[first], int(first.sum())
        energies.append(energy_score(values, shares, actual, tree.scales))
        found = _ranks(values, shares, actual)
        starts = count * found[~np.isnan(found)][:, None]
        meant = min(CENTRAL, (count - 1) / (count + 1))
        cuts = np.append(edges, [(1 - meant) / 2, (1 + meant) / 2])
        below = (cuts * (count + 1) - starts).clip(0, 1)
        bins.append(np.diff(below[:, :-2]))
        covered.append(below[:, -1] - below[:, -2])
        nominal.append(np.full(len(starts), meant))
    scores: dict[str, Any] = {"energy_score": float(np.mean(energies))}
    if (meant_all := np.concatenate(nominal)).any():
        scores["coverage"] = float(np.concatenate(covered).mean())
        scores["nominal_coverage"] = float(meant_all.mean())
        scores["ranks"] = np.concatenate(bins).mean(axis=0).tolist()
    return scores


def _ranks(values: Matrix, probabilities: Vector, actual: Matrix) -> Matrix:
    """By step and column, the probability of lying below `actual`. Ties count half.

    It is NaN where all scenarios equal `actual`, as for the sun at night.
    """
    signs = np.sign(actual - values)
    below = (1 + np.einsum("s,s...->...", probabilities, signs)) / 2
    return np.where(signs.any(axis=0), below.clip(0, 1), np.nan)
