"""Benders cuts: what the rows' subgradients prove about every decision.

Where the second stage is an LP, a row's cost lies above the tangent at each decision that it has
been evaluated for. The best of these tangents estimates its cost under a new decision, and the
least mean of them, a small master problem, bounds the optimum on all rows.
"""

from dataclasses import dataclass

import numpy as np

from methods.arrays import Indices, Matrix, Vector
from methods.problem import Decision, FirstStage, Outcomes

_GROUPS = 40  # of rows, each with its own cuts: more need fewer passes, but a larger master
_PASSES = 8


def gives_cuts(outcomes: Outcomes) -> bool:
    """Whether these outcomes are exact, and their slopes are those of tangents."""
    return outcomes.slopes is not None and outcomes.tangent and not outcomes.gap


@dataclass(frozen=True, eq=False)
class _Tangents:
    """The rows' tangents at one decision, as costs: `intercepts + slopes @ x`."""

    rows: Indices
    intercepts: Vector
    slopes: Matrix


class Cuts:
    """The pool of one variant's cuts. `sign` is 1 where its outcomes are profits, −1 for costs.

    Without `weights` there is one row, such as a whole chronological horizon. Without a `stage`,
    the decisions' own order is that of the slopes, and no bound is proved.
    """

    def __init__(
        self, stage: FirstStage | None = None, weights: Vector | None = None, sign: int = -1
    ) -> None:
        self._stage, self._sign = stage, sign
        self._weights = np.ones(1) if weights is None else weights
        self._tangents: dict[bytes, _Tangents] = {}

    def add(self, point: Vector, cost: float, slopes: Vector | None) -> None:
        """Keep the tangent of the only row's cost at `point`, if it has slopes."""
        if slopes is not None:
            self._keep(point, np.arange(1), np.array([cost]), slopes[None])

    def set(self, decision: Decision, parts: list[tuple[Indices, Outcomes]]) -> None:
        """Keep the tangents at a decision, from the outcomes on some rows."""
        if not (parts := [each for each in parts if gives_cuts(each[1])]):
            return
        rows = np.concatenate([positions for positions, _ in parts])
        costs = -self._sign * np.concatenate([part.values for _, part in parts])
        slopes = -self._sign * np.vstack([part.slopes for _, part in parts])  # type: ignore[misc]
        self._keep(self._point(decision), rows, costs, slopes)

    def _keep(self, point: Vector, rows: Indices, costs: Vector, slopes: Matrix) -> None:
        _, once = np.unique(rows, return_index=True)
        kept = once[np.isfinite(costs[once])]
        intercepts = costs[kept] - np.einsum("nk,k->n", slopes[kept], point)
        self._tangents[point.tobytes()] = _Tangents(rows[kept], intercepts, slopes[kept])

    def outcomes(
        self, decision: Decision, like: Outcomes | None = None, without: Decision | None = None
    ) -> Outcomes:
        """Return outcomes that `decision` cannot beat, from all tangents but those at `without`."""
        point, left_out = self._point(decision), without and self._point(without).tobytes()
        intercepts, slopes = self._highest(point, left_out)
        values = -self._sign * _heights(intercepts, slopes, point)
        return Outcomes(values, -self._sign * slopes, like.metrics if like else {})

    def floor(self, point: Vector) -> float:
        """Return a mean cost that the decision at `point` cannot beat, or −inf without cuts."""
        return self._mean(_heights(*self._highest(point), point))

    def best_mix(self, points: Matrix) -> Vector:
        """Return the convex combination of `points` whose floor is lowest. There must be a cut."""
        from methods.lp.master import Master, program_of

        count, one = len(points), np.ones(1)
        cuts = [self._highest(np.frombuffer(key)) for key in self._tangents]
        heights = np.array([self._weights @ (a[:, None] + b @ points.T) for a, b in cuts])
        bounds, total = (np.zeros(count), np.ones(count)), np.ones((1, count))
        mixes = FirstStage(("share",) * count, bounds, np.zeros(count, bool), total, (one, one))
        master = Master(program_of(mixes), one, unit=np.abs(heights).max() or 1.0)
        for each in heights:
            master.add(np.zeros(1), each[None])
        shares = master.solve()[1]
        return points[0] if shares is None else shares @ points

    def bound(self, best: Decision) -> tuple[float, Decision | None]:
        """Return a value that no decision can beat, and the decision that may come nearest to it.

        While the tangents leave a direction open, the bound is infinite, and the decision is
        sought near `best`.
        """
        from methods.lp.master import Master, group_sums, program_of  # which loads HiGHS

        centre, stage = self._point(best), self._stage
        costs = -self._sign * self.outcomes(best).values
        if not stage or not np.isfinite(costs).all():
            return self._sign * np.inf, None
        # Rows of similar cost share a group, so that the groups' CVaR is near that of the rows.
        groups = np.argsort(np.argsort(costs)) * min(_GROUPS, len(costs)) // len(costs)
        unit = float(np.abs(costs).mean()) or 1.0
        known = [np.frombuffer(key) for key in self._tangents]
        reach = np.abs(known).max(axis=0)
        reach = np.where(reach > 1e-9 * reach.max(), reach, reach.max() or 1.0)
        shares = np.bincount(groups, self._weights).astype(float)
        means = group_sums(groups, self._weights / shares[groups])
        risk, scale = (stage.risk_weight, stage.alpha), unit / self._steepness()
        master = Master(program_of(stage), shares, risk=risk, unit=unit, scale=scale)
        for each in known:
            master.add(*(means @ part for part in self._highest(each)))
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
            master.add(*(means @ part for part in tangents))
        aim = None if found is None else dict(zip(stage.names, found.tolist(), strict=True))
        return -self._sign * least, aim

    def _steepness(self) -> Vector:
        """Return the size of each variable's slopes. Its values may be mere rounding."""
        sizes = [
            np.abs(each.slopes).mean(axis=0) for each in self._tangents.values() if len(each.rows)
        ]
        steepest = np.max(sizes, axis=0)
        return steepest.clip(min=1e-6 * steepest.max() or 1.0)

    def _mean(self, costs: Vector) -> float:
        """Return the mean of the rows' costs, which is a floor for any mix with CVaR too."""
        return float((self._weights * costs).sum())

    def _point(self, decision: Decision) -> Vector:
        names = self._stage.names if self._stage else decision
        return np.array([decision[name] for name in names], dtype=float) + 0.0

    def _highest(self, point: Vector, left_out: object = None) -> tuple[Vector, Matrix]:
        """Return each row's highest tangent at `point`. A row with none has the intercept −inf."""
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
