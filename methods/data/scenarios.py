"""A selection in the form that a problem is solved on, with its assignment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.data.matching import matched_points
from methods.data.rows import Rows
from methods.distances.costs import Costs
from methods.distances.wasserstein import plan_for
from methods.options import Options


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenarios(Rows):
    """The chosen rows, as `Problem.solve` gets them. Make them with `Scenarios.among`.

    They have all that `Rows` have. Their weights are probabilities that sum to 1 over all seasons.

    Attributes:
        history: All the rows that they were chosen from, in order. None of it is held out.
        indices: Their positions in `history`.
        points: Gives `history` as the method matched it, for working out the `assignment`.
        assigned: The `assignment`, where the method chose that too.

    Example:
        >>> rows = Rows.of([[0], [1], [9], [2]])
        >>> scenarios = Scenarios.among(rows, [1, 2], [0.75, 0.25])
        >>> scenarios.values.tolist(), scenarios.assignment.tolist()
        ([[1.0], [9.0]], [0, 0, 1, 0])
    """

    history: Rows = field(repr=False)
    indices: Indices
    points: Callable[[], Matrix] | None = field(default=None, repr=False)
    assigned: Indices | None = field(default=None, repr=False)

    @classmethod
    def among(
        cls,
        history: Rows,
        indices: Any,
        probabilities: Any,
        points: Callable[[], Matrix] | None = None,
        assigned: Any = None,
    ) -> "Scenarios":
        """The rows of `history` at `indices` as scenarios with these `probabilities`."""
        indices = np.asarray(indices, dtype=np.int64)
        chosen = history.take(indices, np.asarray(probabilities, dtype=float))
        own = None if assigned is None else np.asarray(assigned, dtype=np.int64)
        return cls(**vars(chosen), history=history, indices=indices, points=points, assigned=own)

    @classmethod
    def whole(cls, history: Rows) -> "Scenarios":
        """All the rows of `history` as scenarios, each standing for itself."""
        return cls.among(history, np.arange(len(history)), history.weights)

    @property
    def probabilities(self) -> Vector:
        """Another name for the weights."""
        return self.weights

    @property
    def durations(self) -> Vector:
        """The hours that each step of a period lasts."""
        return np.full(self.by_step.shape[1], self.step_hours)

    @cached_property
    def assignment(self) -> Indices:
        """For each row of `history`, in order, the number of the scenario that stands for it."""
        return _assign_rows(self) if self.assigned is None else self.assigned


def _assign_rows(scenarios: Scenarios) -> Indices:
    """For each row of the history, the number of the scenario that gets most of its weight.

    Following the transport plan makes the counts agree with the probabilities.
    """
    rows, indices = scenarios.history, scenarios.indices
    standing = np.empty(len(rows), dtype=np.int64)
    if len(indices) < len(rows):
        points = scenarios.points() if scenarios.points else matched_points(rows, Options())
        costs = Costs(points, 1).of(indices)
        for members in rows.by_season():
            own = np.flatnonzero(np.isin(indices, members))
            local, at = costs[np.ix_(own, members)], np.searchsorted(members, indices[own])
            plan = plan_for(local, rows.weights[members], at, scenarios.probabilities[own])
            cells, order = local.argmin(axis=0), np.argsort(plan.amounts, kind="stable")
            cells[plan.rows[order]] = plan.cells[order]
            standing[members] = own[cells]
    standing[indices] = np.arange(len(indices))
    return standing
