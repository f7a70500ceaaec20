"""A scenario tree whose nodes are rows or periods of the history."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector

Kind = Literal["real", "shifted", "mean"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tree:
    """A scenario tree. Node 0 is the present, and the others follow stage by stage.

    Attributes:
        parents: Each node's parent, which comes before it. The root has -1.
        probabilities: Of reaching each node. Those of a node's children sum to its own.
        values: (nodes, steps, columns). A plain row is one step.
        labels: The real date, or other label, of the row or period that each node comes from.
        indices: Those rows' positions in the history as it was given, or those periods' among its
            whole periods. The root and a mean have -1.
        columns: The columns' names.
        scales: Each column's standard deviation in the history, which distances are measured in.
        kind: "real" if the values are the history's own. "shifted" if each is a forecast plus the
            real error of the labelled date. "mean" for a point forecast, which has no labels.
        times: When each stage begins, from the root's on, if the history has a regular clock.
        step_hours: The length of a step.

    Example:
        >>> tree = Tree.path(np.array([[[4.0]], [[6.0]]]), ["May", "June"], ("inflow",))
        >>> tree.nodes[["node", "parent", "stage", "probability"]].to_numpy().tolist()
        [[0.0, -1.0, 0.0, 1.0], [1.0, 0.0, 1.0, 1.0]]
    """

    parents: Indices = field(repr=False)
    probabilities: Vector = field(repr=False)
    values: Matrix = field(repr=False)
    labels: list[Hashable] = field(repr=False)
    indices: Indices = field(repr=False)
    columns: tuple[str, ...]
    scales: Vector = field(repr=False)
    kind: Kind = "real"
    times: pd.DatetimeIndex | None = field(default=None, repr=False)
    step_hours: float = 1.0

    @classmethod
    def path(
        cls,
        values: Matrix,
        labels: list[Hashable],
        columns: tuple[str, ...],
        times: pd.DatetimeIndex | None = None,
        step_hours: float = 1.0,
    ) -> "Tree":
        """Give the tree that never branches: a future that is known for certain."""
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

    def __len__(self) -> int:
        return len(self.parents)

    @cached_property
    def stages(self) -> Indices:
        """Each node's stage. The root's is 0."""
        stages = [0] * len(self)
        for node, parent in enumerate(self.parents[1:].tolist(), 1):
            stages[node] = stages[parent] + 1
        return np.array(stages)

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

    def nested_distance(self, other: "Tree") -> float:
        """Give the nested distance of order 1 (Pflug and Pichler) to a tree of the same horizon.

        Two paths are as far apart as the sum, over the stages after the root, of the Euclidean
        distances of their nodes, with each column divided by this tree's `scales`. It is quick if
        either tree is a fan. Otherwise each pair of branching nodes takes a transport problem.

        Example:
            >>> dry = Tree.path(np.array([[[4.0]], [[1.0]]]), ["May", "June"], ("inflow",))
            >>> wet = Tree.path(np.array([[[4.0]], [[6.0]]]), ["May", "June"], ("inflow",))
            >>> dry.nested_distance(wet)
            5.0
        """
        from methods.conditional.nested_distance import nested_distance

        return nested_distance(self, other)

    def to_json(self) -> str:
        """Give the tree as JSON text, with the version of its format."""
        from methods.conditional.saving import tree_json

        return tree_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> "Tree":
        """Give the tree whose `to_json` wrote `text`, or say why it is no sound tree."""
        from methods.conditional.saving import read_tree

        return read_tree(text)
