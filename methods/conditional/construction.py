"""The construction of trees and lattices, by selecting among the successors of analogs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix, Vector
from methods.binding import BoundProblem
from methods.conditional.past import Past, Present
from methods.conditional.shift import Shift
from methods.conditional.weighting import Weighting
from methods.data.rows import Rows
from methods.distances.costs import Costs
from methods.distances.wasserstein import plan_for
from methods.errors import InputError
from methods.pipeline import Selector
from methods.selection import Selection
from methods.selectors.draws import thinned
from methods.tree import Lattice, Tree

_AT_ROOT, _AT_NODE = 2000, 150  # the most analogs that are chosen among, unless the size needs more

Choose = Callable[[Rows, int], Selection]
_Weighted = tuple[Indices, Vector]


@dataclass(eq=False)
class TreeBuilder:
    """Builds trees and lattices from one history. Each horizon is learned at its first use."""

    past: Past
    seed: int
    _weightings: dict[tuple[int, bool], Weighting] = field(default_factory=dict)
    _shifts: dict[bool, Shift] = field(default_factory=dict)

    def weighting(self, horizon: int, *, forecast: bool) -> Weighting:
        if (horizon, forecast) not in self._weightings:
            shift = self._shift(forecast=forecast)
            learned = Weighting(self.past, horizon, shift, self.seed, forecast=forecast)
            self._weightings[horizon, forecast] = learned
        return self._weightings[horizon, forecast]

    def describe(self) -> list[str]:
        """Sentences that say which rule weights each horizon that has been learned."""
        return [
            f"For {horizon} {self.past.unit}{'s' * (horizon > 1)} ahead"
            + ", beyond the forecasts" * bool(self.past.ahead and not forecast)
            + f", the analogs are weighted {each.rule}."
            for (horizon, forecast), each in self._weightings.items()
        ]

    def _shift(self, *, forecast: bool) -> Shift | None:
        if self.past.options.shift and forecast not in self._shifts:
            self._shifts[forecast] = Shift(self.past, forecast=forecast)
        return self._shifts.get(forecast)

    def chooser(self, selector: Selector, seed: int, problems: Sequence[BoundProblem]) -> Choose:
        """A function that selects, on columns standardised by the whole history."""
        options, method, past = selector.options, selector.method, self.past
        if options.standardize is not False and not (method.scale_free or method.code):
            scales = dict(zip(past.columns, past.scales[past.outcomes].tolist(), strict=True))
            given = dict.fromkeys(scales, 1.0) | (options.column_weights or {})
            weights = {name: weight / scales.get(name, 1) for name, weight in given.items()}
            update = {"standardize": False, "column_weights": weights}
            selector = replace(selector, options=options.model_copy(update=update))
        return lambda rows, size: selector.run(rows, size, seed, problems)[0]

    def tree(
        self, present: Present, branching: Sequence[int], choose: Choose
    ) -> tuple[Tree, Selection]:
        """The tree, and the last selection that was made for it.

        Nodes with like analogs would all pick the same few paths for the stages that do not branch,
        and lose the rare ones. So a node also inherits the paths that it was selected to stand for,
        which count for the share of its remaining stages that do not branch.
        """
        horizon = len(branching)
        parents, indices, shares = [np.array([-1])], [np.array([-1])], [np.ones(1)]
        stages, now = [present.last], present
        inherited: list[_Weighted] = []
        for stage, size in enumerate(branching):
            own, rest = np.repeat(np.arange(len(now)), size), list(branching[stage:])
            forecast = self._forecast(now)
            if stage and size == 1:
                starts, conditional = indices[-1] + 1, np.ones(len(now))
            else:
                most = max(_AT_NODE if stage else _AT_ROOT, 4 * size)
                weighted = self._analogs(now, horizon, size, most)
                if inherited and 1 in rest:
                    weighted = map(partial(_mixed, rest.count(1) / len(rest)), weighted, inherited)
                picks, inherited = [], []
                for analogs, rows in self._as_rows(now, forecast, weighted, len(rest)):
                    chosen = choose(rows, size)
                    picks.append((analogs[chosen.indices], chosen.probabilities))
                    if min(rest[1:], default=0) == 1 < max(rest[1:]):
                        cells = self._moved(rows, chosen).T
                        inherited += [(analogs[cell > 0], cell[cell > 0]) for cell in cells]
                starts, conditional = map(np.concatenate, zip(*picks, strict=True))
            inherited = [(paths + 1, weights) for paths, weights in inherited]
            parents.append(own + sum(map(len, stages[:-1])))
            indices.append(starts)
            shares.append(shares[-1][own] * conditional)
            now = self._follow(now, forecast, own, starts)
            stages.append(now.last)
        return self._tree(present, *map(np.concatenate, (parents, indices, shares, stages))), chosen

    def replay(self, present: Present, parents: Indices, indices: Indices, shares: Vector) -> Tree:
        """The tree of this shape, with the values that `tree` gives its nodes."""
        assert self.past.options.shift or indices[1:].min() >= 0, "a mean is no row of the history"
        stages, now, first = [present.last], present, 0
        while (done := first + len(now)) < len(parents):
            nodes = done + np.flatnonzero(parents[done:] < done)
            now = self._follow(now, self._forecast(now), parents[nodes] - first, indices[nodes])
            first = done
            stages.append(now.last)
        return self._tree(present, parents, indices, shares, np.concatenate(stages))

    def paths(self, present: Present, horizon: int) -> Tree:
        """The fan of all the analogs' paths."""
        ((starts, weights),) = self._analogs(present, horizon, 1, _AT_ROOT)
        parents = np.arange(-len(starts), (horizon - 1) * len(starts)).clip(min=-1) + 1
        indices = (starts + np.arange(horizon)[:, None]).ravel()
        shape = np.r_[-1, parents], np.r_[-1, indices], np.r_[1, np.tile(weights, horizon)]
        return self.replay(present, *shape)

    def mean_path(self, present: Present, horizon: int) -> Tree:
        """The point forecast: the mean of `paths`, or the forecast that a shift adds to."""
        line = np.arange(horizon + 1) - 1, np.full(horizon + 1, -1), np.ones(horizon + 1)
        if self.past.options.shift:
            return replace(self.replay(present, *line), kind="mean")
        ((starts, weights),) = self._analogs(present, horizon, 1, len(self.past.rows))
        means = [
            np.einsum("n,nsc->sc", weights, self.past.values[starts + k]) for k in range(horizon)
        ]
        return replace(self._tree(present, *line, np.array([present.last[0], *means])), kind="mean")

    def lattice(self, present: Present, sizes: Sequence[int], choose: Choose) -> Lattice:
        """A lattice. A node leads on as its own real past would, at the time of its stage.

        An analog passes its weight to the next stage's nodes as the cheapest transport does, so the
        transitions lead to just the probabilities that those nodes were selected with.
        """
        past, now, reached = self.past, present, np.ones(1)
        transitions, indices = [], [np.array([-1])]
        for size in sizes:
            weights = np.zeros((len(now), len(past.rows)))
            for node, (starts, own) in enumerate(
                self._analogs(now, 1, size, max(_AT_NODE, 4 * size))
            ):
                weights[node, starts] = own
            starts = np.flatnonzero(reached @ weights)
            rows = self._rows(
                past.values[starts][..., past.outcomes], reached @ weights[:, starts], starts
            )
            chosen = choose(rows, size)
            moved = self._moved(rows, chosen)
            transitions.append(weights[:, starts] @ (moved / moved.sum(axis=1, keepdims=True)))
            indices.append(starts[chosen.indices])
            reached, times = reached @ transitions[-1], past.clock.after(now.times)
            now = past.before(indices[-1] + 1, forecast=False)
            now = replace(now, times=None if times is None else np.full(size, times[0]))
        nodes = np.concatenate(indices)
        values = np.concatenate([present.last, past.values[nodes[1:]]])
        return Lattice(transitions=transitions, **self._nodes(present, nodes, values, len(sizes)))

    def _moved(self, rows: Rows, chosen: Selection) -> Matrix:
        """The weight that the cheapest transport takes from each row to each scenario."""
        points = (rows.by_step / self.past.scales[self.past.outcomes]).reshape(len(rows), -1)
        costs = Costs(points, 1).of(chosen.indices)
        plan = plan_for(costs, rows.weights, chosen.indices, chosen.probabilities)
        moved = np.zeros(costs.shape[::-1])
        moved[np.arange(len(rows)), costs.argmin(axis=0)] = 1e-300  # a weight may round to nothing
        moved[plan.rows, plan.cells] = plan.amounts
        return moved

    def _analogs(self, now: Present, horizon: int, size: int, most: int) -> Iterator[_Weighted]:
        """Yield each moment's analogs and their weights."""
        past, weighting = self.past, self.weighting(horizon, forecast=now.ahead is not None)
        starts = weighting.starts
        for weights in weighting.weights(now, 2 * size):
            some, shares = thinned(weights, most)
            if len(some) < size:
                some, shares = thinned(weights, len(weights))
            if len(some) < size:
                place = "month" if past.clock.months else "time of day"
                raise InputError(
                    f"too little history: it has {len(some)} earlier stretches"
                    + f" that begin at the right {place}" * (past.cycle > 1)
                    + f", and {size} are asked for."
                )
            yield starts[some], shares

    def _forecast(self, now: Present) -> Matrix | None:
        """The forecast that follows each moment, if scenarios are shifted."""
        shift = self._shift(forecast=now.ahead is not None)
        return shift.forecast(now) if shift else None

    def _as_rows(
        self, now: Present, forecast: Matrix | None, weighted: Iterator[_Weighted], length: int
    ) -> Iterator[tuple[Indices, Rows]]:
        """Yield each moment's analogs, and what follows them over `length` to select from."""
        past, shift = self.past, self._shift(forecast=now.ahead is not None)
        phases = past.next_phases(now)
        for node, (starts, weights) in enumerate(weighted):
            later = starts[:, None] + np.arange(length)
            if shift and forecast is not None:
                values = shift.errors[later] + past.rows.means[past.outcomes]
                values[:, 0] = shift.added(forecast[node], phases[node], starts)
            else:
                values = past.values[later].take(past.outcomes, axis=-1)
            yield (
                starts,
                self._rows(values.reshape(len(starts), -1, values.shape[-1]), weights, starts),
            )

    def _rows(self, values: Matrix, weights: Vector, starts: Indices) -> Rows:
        history, labels = self.past.rows, self.past.labels
        flat = values if history.has_periods or values.shape[1] > 1 else values[:, 0]
        means, times = history.means[self.past.outcomes], history.times
        named = [labels[start] for start in starts.tolist()]
        own = None if times is None else times[starts]
        return Rows(flat, weights, self.past.columns, named, means, history.step_hours, times=own)

    def _follow(
        self, now: Present, forecast: Matrix | None, parents: Indices, starts: Indices
    ) -> Present:
        """The moments after the rows `starts`, or their errors, have followed `parents`."""
        past, values = self.past, self.past.values[starts]
        shift = self._shift(forecast=now.ahead is not None)
        if shift and forecast is not None:
            values[starts < 0] = now.last[parents[starts < 0]]  # covariates stay as they were
            phases = past.next_phases(now)[parents]
            values[..., past.outcomes] = shift.added(forecast[parents], phases, starts)
        return now.then(parents, values, past.clock)

    def _tree(
        self, present: Present, parents: Indices, indices: Indices, shares: Vector, values: Matrix
    ) -> Tree:
        depth, node = 0, len(parents) - 1
        while node:
            depth, node = depth + 1, parents[node]
        kind: Any = "shifted" if self.past.options.shift else "real"
        nodes = self._nodes(present, indices, values, depth)
        return Tree(parents=parents, probabilities=shares, kind=kind, **nodes)

    def _nodes(
        self, present: Present, indices: Indices, values: Matrix, depth: int
    ) -> dict[str, Any]:
        """The fields that trees and lattices share."""
        past, times = self.past, None
        if past.clock.regular:
            times = pd.DatetimeIndex(past.clock.after(present.times, np.arange(depth + 1)))
        labels = [past.labels[n] if n >= 0 else None for n in indices[1:].tolist()]
        return {
            "values": values[..., past.outcomes],
            "labels": [present.label, *labels],
            "indices": indices,
            "columns": past.columns,
            "scales": past.scales[past.outcomes],
            "times": times,
            "step_hours": past.rows.step_hours,
        }


def _mixed(share: float, first: _Weighted, second: _Weighted) -> _Weighted:
    """The rows of both, of which the second have this share of the weight."""
    rows, places = np.unique(np.append(first[0], second[0]), return_inverse=True)
    weights = np.append((1 - share) * first[1], share * second[1] / second[1].sum())
    return rows, np.bincount(places, weights).astype(float)
