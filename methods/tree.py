"""Scenario trees and lattices, whose nodes are rows or periods of the history."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector
from methods.data.calendar import MONTH_HOURS, step_times, time_texts
from methods.errors import InputError
from methods.tree_format import Kind, SavedLattice, SavedTree, node_stages

MEANINGS: dict[Kind, str] = {
    "real": "The values are the history's own.",
    "shifted": "The values are shifted: a forecast plus real past errors, and no real rows.",
    "mean": "The values are a point forecast, and no real rows.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioGraph(ABC):
    """What trees and lattices share: nodes that follow the present, stage by stage."""

    values: Matrix = field(repr=False)
    labels: list[Hashable] = field(repr=False)
    indices: Indices = field(repr=False)
    columns: tuple[str, ...]
    scales: Vector = field(repr=False)
    times: pd.DatetimeIndex | None = field(default=None, repr=False)
    step_hours: float = 1.0
    zoned_steps: "pd.Series[int] | None" = field(default=None, repr=False)
    """For zoned data, by the time of each step: stage × steps a node + position in the node."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    @abstractmethod
    def stages(self) -> Indices:
        """Each node's stage. The root's is 0."""

    @abstractmethod
    def edges(self) -> tuple[Indices, Indices, Vector]:
        """The source node, the target node and the conditional probability of each edge."""

    @property
    def step_times(self) -> pd.DatetimeIndex | None:
        """When each step begins, from the root's first on. None without `times`."""
        width = self.values.shape[1]
        if self.zoned_steps is not None:
            return pd.DatetimeIndex(self.zoned_steps.index)
        if self.times is None or width == 1:
            return self.times
        if self.step_hours == MONTH_HOURS:
            months = [pd.DateOffset(months=step) for step in range(width)]
            return pd.DatetimeIndex([start + each for start in self.times for each in months])
        return step_times(self.times, width, self.step_hours)

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row for each time step: its `stage`, its `position` in a node's values, its `time`.

        Where the clocks change, a position is skipped or repeated. Without `times` there is no
        `time`.
        """
        width, times = self.values.shape[1], self.step_times
        slots = np.arange((self.stages[-1] + 1) * width)
        slots = slots if self.zoned_steps is None else self.zoned_steps.to_numpy()
        timed = {} if times is None else {"time": times}
        return pd.DataFrame({"stage": slots // width, "position": slots % width} | timed)

    def stage_values(self, stage: int) -> Matrix:
        """One stage's values as (nodes, steps, columns), with 23 or 25 hours if clocks change."""
        first, end = self.stages.searchsorted([stage, stage + 1])
        if self.zoned_steps is None:
            return self.values[first:end]
        stages, positions = np.divmod(self.zoned_steps.to_numpy(), self.values.shape[1])
        return self.values[first:end, positions[stages == stage]]

    def path_values(self, paths: Indices, columns: Any = slice(None)) -> Matrix:
        """The values along `paths` of nodes from stage 1 on, as (paths, true steps, columns)."""
        values = self.values[..., columns][paths]
        values = values.reshape(len(paths), -1, *values.shape[3:])
        if self.zoned_steps is None:
            return values
        slots = self.zoned_steps.to_numpy() - self.values.shape[1]
        return values[:, slots[slots >= 0]]

    def label_texts(self) -> list[str]:
        """Each node's label as text. Times are in ISO form, as short as all of them allow."""
        distinct = dict.fromkeys(self.labels)
        times = [each for each in distinct if isinstance(each, pd.Timestamp)]
        texts = {each: "" if each is None else str(each) for each in distinct}
        texts |= dict(zip(times, time_texts(times), strict=True))
        return [texts[each] for each in self.labels]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tree(ScenarioGraph):
    """A scenario tree. Node 0 is the present, and the others follow stage by stage.

    Attributes:
        parents: Each node's parent, which comes before it. The root has -1.
        probabilities: Of reaching each node. Those of a node's children sum to its own.
        values: (nodes, steps, columns). A plain row is one step. Where the clocks change,
            `stage_values` and `steps` have a stage's true steps.
        labels: The real date, or other label, of the row or period that each node comes from.
        indices: Those rows' positions in the history as it was given, or those periods' among its
            whole periods. The root and a mean have -1.
        columns: The columns' names.
        scales: Each column's standard deviation in the history, which distances are measured in.
        kind: "real" if the values are the history's own. "shifted" if each is a forecast plus the
            real error of the labelled date. "mean" for a point forecast, which has no labels.
        times: When each stage begins, from the root's on, in the history's zone. None if the
            history has no regular clock.
        step_hours: The length of a step.

    Example:
        >>> tree = Tree.path(np.array([[[4.0]], [[6.0]]]), ["May", "June"], ("inflow",))
        >>> tree.nodes[["node", "parent", "stage", "probability"]].to_numpy().tolist()
        [[0.0, -1.0, 0.0, 1.0], [1.0, 0.0, 1.0, 1.0]]
    """

    parents: Indices = field(repr=False)
    probabilities: Vector = field(repr=False)
    kind: Kind = "real"

    @classmethod
    def path(
        cls,
        values: Matrix,
        labels: list[Hashable],
        columns: tuple[str, ...],
        times: pd.DatetimeIndex | None = None,
        step_hours: float = 1.0,
    ) -> "Tree":
        """The tree that never branches: a future that is known for certain."""
        count = len(values)
        return cls(
            parents=np.arange(count) - 1,
            probabilities=np.ones(count),
            values=values,
            labels=labels,
            indices=np.full(count, -1),
            columns=columns,
            scales=np.ones(len(columns)),
            times=times,
            step_hours=step_hours,
        )

    @cached_property
    def stages(self) -> Indices:
        """Each node's stage. The root's is 0."""
        return node_stages(self.parents)

    @property
    def conditional(self) -> Vector:
        """Each node's probability once its parent has been reached."""
        return self.probabilities / self.probabilities[self.parents.clip(min=0)]

    @cached_property
    def paths(self) -> Indices:
        """(leaves, stages after the root): the nodes on the way to each leaf."""
        way = [np.flatnonzero(self.stages == self.stages[-1])]
        for _ in range(self.stages[-1]):
            way.append(self.parents[way[-1]])
        return np.stack(way[::-1], axis=1)[:, 1:]

    @property
    def nodes(self) -> pd.DataFrame:
        """A row for each node: `node, parent, stage, probability, label`, then `conditional`."""
        return pd.DataFrame(
            {
                "node": np.arange(len(self)),
                "parent": self.parents,
                "stage": self.stages,
                "probability": self.probabilities,
                "label": self.labels,
                "conditional": self.conditional,
            }
        )

    def edges(self) -> tuple[Indices, Indices, Vector]:
        """The parent, the child and the conditional probability of each edge."""
        return self.parents[1:], np.arange(1, len(self)), self.conditional[1:]

    def nested_distance(self, other: "Tree") -> float:
        """The nested distance of order 1 (Pflug and Pichler) to a tree of the same horizon.

        Two paths are as far apart as the sum, over the stages after the root, of the Euclidean
        distances of their nodes, with each column divided by this tree's `scales`. It is quick if
        either tree is a fan. Otherwise each pair of branching nodes takes a transport problem.

        Example:
            >>> dry = Tree.path(np.array([[[4.0]], [[1.0]]]), ["May", "June"], ("inflow",))
            >>> wet = Tree.path(np.array([[[4.0]], [[6.0]]]), ["May", "June"], ("inflow",))
            >>> dry.nested_distance(wet)
            5.0
        """
        from methods.distances.nested import PointTree, nested_distance  # loads SciPy and Numba

        if not isinstance(other, Tree):
            raise InputError(f"a nested distance needs another Tree, not a {type(other).__name__}.")
        for what, ours, theirs in (
            ("columns", self.columns, other.columns),
            ("number of steps a node", self.values.shape[1], other.values.shape[1]),
            ("horizon", int(self.stages[-1]), int(other.stages[-1])),
        ):
            if ours != theirs:
                raise InputError(
                    f"a nested distance needs trees with the same {what}, not {ours} and {theirs}."
                )
        scales = np.where(self.scales > 0, self.scales, 1.0)
        first, second = (
            PointTree(t.parents, t.probabilities, (t.values / scales).reshape(len(t), -1))
            for t in (self, other)
        )
        return nested_distance(first, second)

    def to_json(self) -> str:
        """The tree as JSON text, with the version of its format."""
        return SavedTree.of(self).model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> "Tree":
        """The tree whose `to_json` wrote `text`. A damaged file is refused with the cause."""
        return cls(**SavedTree.read(text))


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice(ScenarioGraph):
    """A Markov chain over real rows or periods, as SDDP takes it. Node 0 is the present.

    Attributes:
        transitions: For each stage after the root, (nodes before, its nodes): the probabilities of
            moving on. Each row sums to 1.
        values: (nodes, steps, columns), stage by stage, as for a `Tree`.
        labels: The real date, or other label, of each node.
        indices: Their positions in the history, as for a `Tree`.
        columns: The columns' names.
        scales: Each column's standard deviation in the history.
        kind: Always "real": the values are the history's own.
        times: When each stage begins, as for a `Tree`.
        step_hours: The length of a step.

    Example:
        >>> from methods import Analogs
        >>> history = np.tile([[1.0], [5.0], [9.0]], (20, 1))
        >>> Analogs(history).lattice(history, nodes=1, horizon=2).values.ravel().tolist()
        [9.0, 1.0, 5.0]
    """

    kind: ClassVar[Kind] = "real"
    transitions: list[Matrix] = field(repr=False)

    @cached_property
    def stages(self) -> Indices:
        """Each node's stage. The root's is 0."""
        counts = [1, *(each.shape[1] for each in self.transitions)]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def probabilities(self) -> Vector:
        """The probability of passing through each node. Those of a stage sum to 1."""
        shares = [np.ones(1)]
        for each in self.transitions:
            shares.append(shares[-1] @ each)
        return np.concatenate(shares)

    @property
    def nodes(self) -> pd.DataFrame:
        """A row for each node: `node, stage, probability, label`."""
        return pd.DataFrame(
            {
                "node": np.arange(len(self)),
                "stage": self.stages,
                "probability": self.probabilities,
                "label": self.labels,
            }
        )

    def edges(self) -> tuple[Indices, Indices, Vector]:
        """The source node, the target node and the probability of each possible transition."""
        firsts = self.stages.searchsorted(np.arange(len(self.transitions) + 1))
        moves = []
        for stage, shares in enumerate(self.transitions):
            rows, columns = shares.nonzero()
            moves.append((firsts[stage] + rows, firsts[stage + 1] + columns, shares[rows, columns]))
        sources, targets, chances = map(np.concatenate, zip(*moves, strict=True))
        return sources, targets, chances

    def to_json(self) -> str:
        """The lattice as JSON text, with the version of its format."""
        return SavedLattice.of(self).model_dump_json()

    @classmethod
    def from_json(cls, text: str | bytes) -> "Lattice":
        """The lattice whose `to_json` wrote `text`. A damaged file is refused with the cause."""
        return cls(**SavedLattice.read(text))
