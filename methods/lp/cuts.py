"""Benders cuts: what the rows' subgradients prove about every decision.

Where the second stage is an LP, a row's cost lies above the tangent at each decision that it has
been evaluated for. The best of these tangents estimates its cost under a new decision, and the
least mean of them, a small master problem, bounds the optimum on all rows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.problem import Decision, FirstStage, Outcomes
from methods.search.time_limit import check_time, seconds_left

_GROUPS = 40  # of rows, each with its own cuts: more need fewer passes, but a larger master
_PASSES, _MASTER_NODES = 8, 2000


def gives_cuts(outcomes: Outcomes) -> bool:
    """Whether these outcomes are exact, and their slopes are those of tangents."""
    return outcomes.slopes is not None and outcomes.tangent and not outcomes.gap


@dataclass(frozen=True, eq=False)
class _Tangents:
    """Those of one decision, as costs: `intercepts + slopes @ x`."""

    rows: Indices
    intercepts: Vector
    slopes: Matrix


class Cuts:
    """The tangents of one variant. `sign` is 1 where its outcomes are profits, and −1 for costs."""

    def __init__(self, stage: FirstStage, weights: Vector, sign: int) -> None:
        self._stage, self._weights, self._sign = stage, weights, sign
        self._tangents: dict[bytes, _Tangents] = {}

    def set(self, decision: Decision, parts: list[tuple[Indices, Outcomes]]) -> None:
        """Keep the tangents at a decision, from the outcomes on some rows."""
        if not (parts := [each for each in parts if gives_cuts(each[1])]):
            return
        point = self._point(decision)
        rows = np.concatenate([positions for positions, _ in parts])
        costs = -self._sign * np.concatenate([part.values for _, part in parts])
        slopes = -self._sign * np.vstack([part.slopes for _, part in parts])  # type: ignore[misc]
        _, once = np.unique(rows, return_index=True)
        kept = once[np.isfinite(costs[once])]
        intercepts = costs[kept] - np.einsum("nk,k->n", slopes[kept], point)
        self._tangents[point.tobytes()] = _Tangents(rows[kept], intercepts, slopes[kept])

    def outcomes(
        self, decision: Decision, like: Outcomes | None = None, without: Decision | None = None
    ) -> Outcomes:
        """Give outcomes that `decision` cannot beat, from all tangents but those at `without`."""
        point, left_out = self._point(decision), without and self._point(without).tobytes()
        intercepts, slopes = self._highest(point, left_out)
        values = -self._sign * _heights(intercepts, slopes, point)
        return Outcomes(values, -self._sign * slopes, like.metrics if like else {})

    def bound(self, best: Decision) -> tuple[float, Decision | None]:
        """Give a value that no decision can beat, and the decision that may come nearest to it.

        While the tangents leave a direction open, the bound is infinite, and the decision is
        sought near `best`.
        """
        centre = self._point(best)
        costs = -self._sign * self.outcomes(best).values
        if not np.isfinite(costs).all():
            return self._sign * np.inf, None
        # Rows of similar cost share a group, so that the groups' CVaR is near that of the rows.
        groups = np.argsort(np.argsort(costs)) * min(_GROUPS, len(costs)) // len(costs)
        unit = float(np.abs(costs).mean()) or 1.0
        known = [np.frombuffer(key) for key in self._tangents]
        reach = np.abs(known).max(axis=0)
        reach = np.where(reach > 1e-9 * reach.max(), reach, reach.max() or 1.0)
        master = _Master(self._stage, self._weights, groups, unit, unit / self._steepness())
        for each in known:
            master.add(*self._highest(each))
        least, found = -np.inf, None
        for _ in range(_PASSES):
            value, point = master.solve()
            least = max(least, value)
            if point is None:
                point = master.solve(centre - reach, centre + reach)[1]
            if point is None:
                break
            found = point
            tangents = self._highest(point)
            cost = self._mean(_heights(*tangents, point))
            if cost - least <= 0.05 * (self._mean(costs) - least) + 1e-9 * unit:
                break
            master.add(*tangents)
        aim = None if found is None else dict(zip(self._stage.names, found.tolist(), strict=True))
        return -self._sign * least, aim

    def _steepness(self) -> Vector:
        """Give the size of each part's slopes. That of its values may be mere rounding."""
        sizes = [
            np.abs(each.slopes).mean(axis=0) for each in self._tangents.values() if len(each.rows)
        ]
        steepest = np.max(sizes, axis=0)
        return steepest.clip(min=1e-6 * steepest.max() or 1.0)

    def _mean(self, costs: Vector) -> float:
        """Give the mean of the rows' costs, which is a floor for any mix with CVaR too."""
        return float((self._weights * costs).sum())

    def _point(self, decision: Decision) -> Vector:
        return np.array([decision[name] for name in self._stage.names], dtype=float) + 0.0

    def _highest(self, point: Vector, left_out: object = None) -> tuple[Vector, Matrix]:
        """Give each row's highest tangent at `point`. A row with none has the intercept −inf."""
        count = len(self._weights)
        heights, intercepts = np.full(count, -np.inf), np.full(count, -np.inf)
        slopes = np.zeros((count, len(point)))
        for key, each in self._tangents.items():
            there = _heights(each.intercepts, each.slopes, point)
            higher = np.flatnonzero((there > heights[each.rows]) & (key != left_out))
            rows = each.rows[higher]
            heights[rows], intercepts[rows] = there[higher], each.intercepts[higher]
            slopes[rows] = each.slopes[higher]
        return intercepts, slopes


def _heights(intercepts: Vector, slopes: Matrix, point: Vector) -> Vector:
    return intercepts + np.einsum("nk,k->n", slopes, point)


class _Master:
    """The least cost over the first stage, where each group's mean cost lies above its cuts.

    The columns are the decision, the groups' costs, their excesses over the value at risk, and that
    value. Costs are in `unit`s, and the decision's real parts in those of their `scale`. HiGHS
    drops coefficients below 1e-9, which would void the bound, so the scale must keep them near 1.
    """

    def __init__(
        self, stage: FirstStage, weights: Vector, groups: Indices, unit: float, scale: Vector
    ) -> None:
        from scipy import sparse

        self._stage, self._unit, self._scale = stage, unit, np.where(stage.integer, 1, scale)
        self._shares = np.bincount(groups, weights)
        self._means = sparse.csr_array(
            (weights / self._shares[groups], (groups, np.arange(len(groups))))
        )
        self._cuts: list[tuple[Matrix, Vector]] = []

    def add(self, intercepts: Vector, slopes: Matrix) -> None:
        self._cuts.append(
            (self._means @ slopes * self._scale / self._unit, self._means @ intercepts / self._unit)
        )

    def solve(self, low: Any = -np.inf, high: Any = np.inf) -> tuple[float, Vector | None]:
        """Give a floor of the cost for decisions within a box, and the best one found."""
        from scipy import optimize, sparse

        stage, shares, width, count = self._stage, self._shares, len(self._scale), len(self._shares)
        same, cuts = sparse.eye_array(count), self._cuts
        blocks = [[sparse.csr_array(-slopes), same, None, None] for slopes, _ in cuts]
        blocks.append([None, -same, same, sparse.csr_array(np.ones((count, 1)))])
        lower = np.concatenate([*(floors for _, floors in cuts), np.zeros(count)])
        upper = np.full(len(lower), np.inf)
        if stage.rows is not None and len(stage.rows[0]):
            blocks.append([sparse.csr_array(stage.matrix * self._scale), None, None, None])
            lower, upper = np.append(lower, stage.rows[0]), np.append(upper, stage.rows[1])
        risk, free = stage.risk_weight, np.full(count, np.inf)
        least, most = np.maximum(stage.columns[0], low), np.minimum(stage.columns[1], high)
        result = optimize.milp(
            np.concatenate(
                [np.zeros(width), (1 - risk) * shares, risk * shares / stage.alpha, [risk]]
            ),
            integrality=np.append(stage.integer, np.zeros(2 * count + 1)),
            bounds=optimize.Bounds(
                np.concatenate([least / self._scale, -free, np.zeros(count), [-np.inf]]),
                np.concatenate([most / self._scale, free, free, [np.inf]]),
            ),
            constraints=optimize.LinearConstraint(sparse.block_array(blocks), lower, upper),
            options={
                "node_limit": _MASTER_NODES,
                "mip_rel_gap": 1e-6,
                "time_limit": seconds_left(),
            },
        )
        check_time()
        if result.x is None or not (stage.integer.any() or result.success):
            return -np.inf, None
        point = result.x[:width] * self._scale
        floor = result.mip_dual_bound if stage.integer.any() else result.fun
        return self._unit * floor, np.where(stage.integer, point.round(), point).clip(
            least, most
        ) + 0.0
