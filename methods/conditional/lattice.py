"""A scenario lattice: a few real rows or periods a stage, and the chances of moving on."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Lattice:
    """A Markov chain over real rows or periods, as SDDP takes it. Node 0 is the present.

    Attributes:
        transitions: For each stage after the root, (nodes before, its nodes): the probabilities of
            moving on. Each row sums to 1.
        values: (nodes, steps, columns), stage by stage. A plain row is one step.
        labels: The real date, or other label, of each node.
        indices: Their positions in the history, as for a `Tree`.
        columns: The columns' names.
        scales: Each column's standard deviation in the history.
        times: When each stage begins, from the root's on, if the history has a regular clock.
        step_hours: The length of a step.

    Example:
        >>> from methods import Analogs
        >>> history = np.tile([[1.0], [5.0], [9.0]], (20, 1))
        >>> Analogs(history).lattice(history, nodes=1, horizon=2).values.ravel().tolist()
        [9.0, 1.0, 5.0]
    """

    transitions: list[Matrix] = field(repr=False)
    values: Matrix = field(repr=False)
    labels: list[Hashable] = field(repr=False)
    indices: Indices = field(repr=False)
    columns: tuple[str, ...]
    scales: Vector = field(repr=False)
    times: pd.DatetimeIndex | None = field(default=None, repr=False)
    step_hours: float = 1.0

    def __len__(self) -> int:
        return len(self.values)

    @property
    def stages(self) -> Indices:
        """Each node's stage. The root's is 0."""
        counts = [1, *(each.shape[1] for each in self.transitions)]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def probabilities(self) -> Vector:
        """Of passing through each node. Those of a stage sum to 1."""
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

    def to_json(self) -> str:
        """Give the lattice as JSON text, with the version of its format."""
        from methods.conditional.saving import lattice_json

        return lattice_json(self)

    @staticmethod
    def from_json(text: str | bytes) -> "Lattice":
        """Give the lattice whose `to_json` wrote `text`, or say why it is no sound lattice."""
        from methods.conditional.saving import read_lattice

        return read_lattice(text)
