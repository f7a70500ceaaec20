"""Link the storage of a reduced network through the true sequence (Kotzur et al. 2018).

A scenario's levels stay those of the period that it was taken from. Every other run that it plays
has the same flows, and so the same levels but for a shift, which decays with the standing losses:

    level[run, t] = level[scenario, t] + kept[scenario, t] · shift[run]

Each run begins where the one before it ended. The limits on levels are kept by the least and the
greatest shift among the runs that the same steps play, which is exact with losses too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from evaluation.networks.program import TIMELESS, NetworkProgram
from evaluation.networks.timeline import Timeline
from methods import InputError
from methods.arrays import Indices, Matrix, Vector
from methods.search.highs import Bounds

_PYPSAS_SUMS = "GlobalConstraint-", "Generator-e_sum"
_TIE, _GOLDEN = 2e-7, 0.6180339887  # multiples of the latter lie far apart modulo 1


@dataclass(frozen=True, eq=False)
class Linking:
    """What is added to a program. New columns follow its own, in both matrices."""

    costs: Vector
    """To add to those of all columns."""
    columns: Bounds
    changes: Any
    """Terms to add to the program's own rows."""
    initial: Vector
    """Constants to add to both sides of those."""
    matrix: Any
    rows: Bounds
    """The new rows."""
    shifts: Indices
    joins: Indices
    """(storages, runs): each run's column, and the new row that joins it to the one before."""
    bounding: Indices
    """(2, storages, runs): the new rows that keep a shift within the extremes of its group."""
    groups: Indices
    """Each run's group: those that the same steps play."""
    own: Indices
    """The runs that the scenarios were taken from, whose shifts are 0."""
    repeated: Indices
    """The program's own limits on levels, which the new rows make redundant."""
    telling: Indices
    """Runs that are likely to be extremes: the scenarios' own, and each group's first and last."""

    def applied_to(self, program: NetworkProgram) -> tuple[Vector, Bounds, Any, Bounds]:
        """Give the costs, the columns' bounds, the matrix and the rows' bounds of the whole."""
        own = program.matrix
        wide = sparse.csr_array((own.data, own.indices, own.indptr), self.changes.shape)
        lower, upper = (np.append(program.columns[k], self.columns[k]) for k in (0, 1))
        least, most = (np.append(program.rows[k] + self.initial, self.rows[k]) for k in (0, 1))
        matrix = sparse.vstack([wide + self.changes, self.matrix], format="csr")
        matrix.eliminate_zeros()
        costs = self.costs + np.append(program.costs, np.zeros(len(self.columns[0])))
        return costs, (lower, upper), matrix, (least, most)


class _Terms:
    """Entries of a sparse matrix, gathered from arrays that broadcast against each other."""

    def __init__(self) -> None:
        self._parts: list[Any] = []

    def add(self, rows: Any, columns: Any, factors: Any) -> None:
        self._parts.append([each.ravel() for each in np.broadcast_arrays(rows, columns, factors)])

    def matrix(self, height: int, width: int) -> Any:
        rows, columns, factors = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((factors.astype(float), (rows, columns)), (height, width))


def link(program: NetworkProgram, timeline: Timeline) -> Linking:
    """Give what links the storage of a program on the timeline's scenarios."""
    refuse_other_links(program, timeline)
    return _Linker(program, timeline).linking()


def kept_since_opening(kept: Matrix, steps: int) -> Matrix:
    """Give the share of a scenario's opening level that is left after each of its steps."""
    return (
        kept.reshape(len(kept), kept.shape[1] // steps, steps).cumprod(axis=2).reshape(kept.shape)
    )


class _Linker:
    def __init__(self, program: NetworkProgram, timeline: Timeline) -> None:
        self._program, self._timeline, self._storage = program, timeline, program.storage
        self._count, self._width = len(program.storage.names), len(program.costs)
        steps = timeline.steps
        self._first = timeline.scenarios * steps + timeline.firsts
        self._last = timeline.scenarios * steps + timeline.stops - 1
        stretches = self._first * (steps + 1) + timeline.stops
        _, self._leaders, self._groups = np.unique(stretches, True, True)
        self._shifts = self._new_columns(len(stretches))
        self._openings = self._new_columns(len(timeline.own))
        self._least, self._most = (self._new_columns(len(self._leaders)) for _ in range(2))
        self._kept = kept_since_opening(self._storage.kept, steps)
        self._on_levels = program.matrix[:, self._storage.levels.ravel()].tocoo()
        self._changes, self._terms = _Terms(), _Terms()
        self._sides: list[Bounds] = []

    def linking(self) -> Linking:
        program, storage = self._program, self._storage
        joins, bounding = self._join_runs(), self._bound_shifts()
        repeated = self._limit_levels()
        self._open_scenarios()
        self._end_sums()
        own, height = len(program.costs), program.matrix.shape[0]
        reach, initial = np.full(self._width, np.inf), np.zeros(height)
        reach[self._shifts[:, self._timeline.own]] = 0
        initial[storage.balances[:, 0]] = storage.initial * ~storage.cyclic
        lower, upper = map(np.concatenate, zip(*self._sides, strict=True))
        lasts = -1 - np.unique(self._groups[::-1], return_index=True)[1]
        return Linking(
            self._holding_costs() + self._tie_breaks(),
            (-reach[own:], reach[own:]),
            self._changes.matrix(height, self._width),
            initial,
            self._terms.matrix(len(lower), self._width),
            (lower, upper),
            self._shifts,
            joins,
            bounding,
            self._groups,
            self._timeline.own,
            repeated,
            np.concatenate([self._timeline.own, self._leaders, lasts]),
        )

    def _new_columns(self, each: int) -> Indices:
        columns = self._width + np.arange(self._count * each).reshape(self._count, each)
        self._width += columns.size
        return columns

    def _new_rows(self, lower: Any, upper: Any) -> Indices:
        lower, upper = np.broadcast_arrays(lower, upper)
        before = sum(len(side) for side, _ in self._sides)
        self._sides.append((lower.ravel(), upper.ravel()))
        return before + np.arange(lower.size).reshape(lower.shape)

    def _join_runs(self) -> Indices:
        """Begin each run at the last one's end, or else at the initial level, as PyPSA does."""
        storage, timeline, first, last = self._storage, self._timeline, self._first, self._last
        is_initial = ~storage.cyclic[:, None] & (np.arange(len(first)) == 0)
        sides = storage.initial[:, None] * is_initial
        rows = self._new_rows(sides, sides)
        is_midway = timeline.firsts > 0
        opening = self._openings[:, timeline.scenarios]
        factor = np.where(is_initial, storage.kept[:, first], 1)  # no loss of the initial level
        self._terms.add(rows, np.where(is_midway, storage.levels[:, first - 1], opening), factor)
        self._terms.add(
            rows, self._shifts, factor * np.where(is_midway, self._kept[:, first - 1], 1)
        )
        following, joined = np.roll(rows, -1, axis=1), np.roll(~is_initial, -1, axis=1)
        self._terms.add(following, storage.levels[:, last], -1.0 * joined)
        self._terms.add(following, self._shifts, -self._kept[:, last] * joined)
        return rows

    def _bound_shifts(self) -> Indices:
        rows = self._new_rows(np.zeros((2, *self._shifts.shape)), np.inf)
        for own, extremes, sign in (rows[0], self._most, 1), (rows[1], self._least, -1):
            self._terms.add(own, extremes[:, self._groups], sign)
            self._terms.add(own, self._shifts, -sign)
        return rows

    def _limit_levels(self) -> Indices:
        """Repeat each limit on levels, for each group of runs, at its worst shift."""
        program, storage = self._program, self._storage
        limits = np.setdiff1d(self._on_levels.row, storage.balances)
        limits = limits[program.row_times[limits] != TIMELESS]
        times, leaders = program.row_times[limits][:, None], self._leaders
        which, groups = np.nonzero((self._first[leaders] <= times) & (times <= self._last[leaders]))
        repeated = limits[which]
        rows = self._new_rows(*(side[repeated] for side in program.rows))
        entries = program.matrix[repeated].tocoo()
        self._terms.add(rows[entries.row], entries.col, entries.data)
        entries = self._on_levels.tocsr()[repeated].tocoo()
        store, time = np.divmod(entries.col, storage.levels.shape[1])
        is_ceiling = (entries.data > 0) == np.isfinite(program.rows[1][repeated[entries.row]])
        at = store, groups[entries.row]
        worst = np.where(is_ceiling, self._most[at], self._least[at])
        self._terms.add(rows[entries.row], worst, entries.data * self._kept[store, time])
        return limits

    def _open_scenarios(self) -> None:
        """Start each scenario from its opening level, not from the snapshot listed before it."""
        storage, steps, entries = self._storage, self._timeline.steps, self._on_levels
        starts = storage.balances[:, ::steps]
        stray = np.isin(entries.row, starts)
        levels = storage.levels.ravel()[entries.col[stray]]
        self._changes.add(entries.row[stray], levels, -entries.data[stray])
        self._changes.add(starts, storage.levels[:, ::steps], -1)
        self._changes.add(starts, self._openings, storage.kept[:, ::steps])

    def _end_sums(self) -> None:
        """Give limits on the whole horizon, such as on emissions, the true final levels."""
        entries, levels, last = self._on_levels, self._storage.levels, self._last[-1]
        ends = self._program.row_times[entries.row] == TIMELESS
        rows, factors, store = entries.row[ends], entries.data[ends], entries.col[ends]
        store = store // levels.shape[1]
        self._changes.add(rows, levels[store, -1], -factors)
        self._changes.add(rows, levels[store, last], factors)
        self._changes.add(rows, self._shifts[store, -1], factors * self._kept[store, last])

    def _tie_breaks(self) -> Vector:
        """Make like capacities differ a little in cost, so that every solver builds the same.

        A few periods often cannot tell where a plant should stand, though the true sequence can.
        """
        program, costs = self._program, np.zeros(self._width)
        built = np.flatnonzero((program.column_times == TIMELESS) & (program.costs > 0))
        costs[built] = _TIE * program.costs[built] * (np.arange(len(built)) * _GOLDEN % 1 - 0.5)
        return costs

    def _holding_costs(self) -> Vector:
        """Give each shift the cost of holding that much more, where levels have a cost."""
        played, costs = self._timeline.played_by, np.zeros(self._width)
        once = self._program.costs[self._storage.levels] * self._kept / np.bincount(played)
        costs[self._shifts] = np.add.reduceat(once[:, played], self._timeline.begins, axis=1)
        return costs


def refuse_other_links(program: NetworkProgram, timeline: Timeline) -> None:
    """Name a constraint that is not right on scenarios which follow one another only in a list."""
    entries, storage, steps = program.matrix.tocoo(), program.storage, timeline.steps
    row, time, row_time = (
        entries.row,
        program.column_times[entries.col],
        program.row_times[entries.row],
    )
    is_level = np.isin(entries.col, storage.levels)
    is_timed = (row_time != TIMELESS) & ~np.isin(row, storage.balances)
    is_sum = (row_time == TIMELESS) & (time != TIMELESS)
    is_two_sided = np.isfinite(program.rows[1] - program.rows[0])[row]
    faults = {
        "joins snapshots of different periods": is_timed
        & (time != TIMELESS)
        & (time // steps != row_time // steps),
        "fixes a storage level, or relates levels at different times": is_level
        & (
            (is_timed & (is_two_sided | (time != row_time)))
            | (is_sum & (time != len(timeline.chosen) - 1))
        ),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise InputError(
                f'the constraint "{program.row_names[row[wrong.argmax()]]}" {fault}, which cannot '
                "be kept on representative periods. Leave it out."
            )
    sums = is_sum & ~is_level
    _refuse_odd_sums(program, timeline, row[sums], time[sums] // steps, entries.data[sums])


def _refuse_odd_sums(
    program: NetworkProgram, timeline: Timeline, rows: Indices, periods: Indices, factors: Vector
) -> None:
    """Refuse a sum over several scenarios in which each counts the same, though they do not."""
    counts = np.bincount(timeline.played_by // timeline.steps)
    distinct, rows = np.unique(rows, return_inverse=True)
    sizes = np.zeros((len(distinct), len(counts)))
    np.add.at(sizes, (rows, periods), np.abs(factors))
    for row, own in zip(distinct, sizes, strict=True):
        name, used = program.row_names[row], own > 0
        is_even = used.any() and np.ptp(own[used]) <= 1e-12 * own.max()
        if is_even and np.ptp(counts[used]) and not name.startswith(_PYPSAS_SUMS):
            raise InputError(
                f'the constraint "{name}" sums over time without weights. Multiply by '
                "snapshot_weightings.generators, so that a period counts for all that it plays."
            )
