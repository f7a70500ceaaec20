"""The model that PyPSA builds for a network, as matrices whose rows and columns know their time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from methods.arrays import Indices, Matrix, Vector
from methods.search.highs import Bounds

TIMELESS, _LEFT_OUT = -1, -2
_STORAGE = {
    "Store": ("e", "e_cyclic", "e_initial"),
    "StorageUnit": ("state_of_charge", "cyclic_state_of_charge", "state_of_charge_initial"),
}


@dataclass(frozen=True, eq=False)
class Storage:
    """All stores and storage units. The two-dimensional arrays are (storages, snapshots)."""

    names: list[tuple[str, str]]
    """The kind of component, and its name."""
    levels: Indices
    """The column of the level at the end of each snapshot."""
    balances: Indices
    """The row that says: kept · last level − level + flows = − inflow."""
    kept: Matrix
    """The share of the level that outlasts a snapshot's standing losses."""
    cyclic: NDArray[np.bool_]
    initial: Vector


@dataclass(frozen=True, eq=False)
class NetworkProgram:
    """Minimise `costs @ x`, with `x` within `columns` and `matrix @ x` within `rows`."""

    costs: Vector
    columns: Bounds
    matrix: Any
    rows: Bounds
    column_times: Indices
    row_times: Indices
    """The position of each row's snapshot, or `TIMELESS`."""
    row_names: Any
    """The name of the constraint that each row belongs to."""
    storage: Storage

    @classmethod
    def of(cls, network: Any, found: Any) -> "NetworkProgram":
        """Read the model that `network.optimize.create_model` has built.

        `found` is its `matrices`, which linopy assembles anew each time that they are asked for.
        """
        model, snapshots = network.model, network.snapshots
        names = np.empty(len(found.clabels), dtype=object)
        for name, constraint in model.constraints.items():
            rows = places(found.clabels, constraint.labels.values)
            names[rows[rows >= 0]] = name
        sides = (np.where(found.sense == s, b, found.b) for s, b in (("<", -np.inf), (">", np.inf)))
        return cls(
            found.c,
            (found.lb, found.ub),
            sparse.csr_array(found.A),
            (next(sides), next(sides)),
            _times(model.variables, found.vlabels, snapshots),
            _times(model.constraints, found.clabels, snapshots),
            names,
            _storage(network, found),
        )

    @cached_property
    def sums(self) -> NDArray[np.bool_]:
        """Which rows limit a sum over time, such as of emissions."""
        return (self.row_times == TIMELESS) & (abs(self.matrix) @ (self.column_times >= 0) > 0)

    def on(self, chosen: Indices, counts: Indices) -> "NetworkProgram":
        """Give the program that PyPSA would build on some snapshots, each weighted by its count.

        That takes PyPSA a hundred times as long. It holds for PyPSA's own constraints, where the
        weightings were all the same.
        """
        storage, count = self.storage, self.storage.levels.shape[1]
        time = np.full(count + 1, _LEFT_OUT)  # the last entry answers for TIMELESS
        time[chosen], time[TIMELESS] = np.arange(len(chosen)), TIMELESS
        columns, rows = _in_order(time[self.column_times]), _in_order(time[self.row_times])
        column_times, row_times = time[self.column_times[columns]], time[self.row_times[rows]]
        factors = np.append(counts, 1.0)[column_times]
        levels = places(columns, storage.levels[:, chosen])

        some = self.matrix[rows]
        entries, is_sum = some[:, columns].tocoo(), row_times == TIMELESS
        is_level = np.isin(entries.col, levels)
        entries.data *= np.where(is_sum[entries.row], factors[entries.col] * ~is_level, 1)
        # A sum over time takes the levels at the end, which now is another snapshot.
        ends = some[:, storage.levels[:, -1]].tocoo()
        moved = ends.data * is_sum[ends.row], (ends.row, levels[ends.col, -1])
        matrix = entries.tocsr() + sparse.csr_array(moved, entries.shape)

        balances = places(rows, storage.balances[:, chosen])
        lower, upper = (side[rows] for side in self.rows)
        for side in lower, upper:  # the initial levels belong to whichever snapshot comes first
            side[balances[:, chosen == 0]] += (storage.initial * ~storage.cyclic)[:, None]
            side[balances[:, 0]] -= storage.initial * ~storage.cyclic
        return NetworkProgram(
            self.costs[columns] * factors,
            (self.columns[0][columns], self.columns[1][columns]),
            matrix,
            (lower, upper),
            column_times,
            row_times,
            self.row_names[rows],
            replace(storage, levels=levels, balances=balances, kept=storage.kept[:, chosen]),
        )


def _in_order(times: Indices) -> Indices:
    """Give the positions that are kept, by time, so that like scenarios give like programs."""
    kept = np.flatnonzero(times != _LEFT_OUT)
    return kept[np.argsort(times[kept], kind="stable")]


def places(labels: Indices, wanted: Indices) -> Indices:
    """Give the positions of linopy's `wanted` labels among `labels`; −1 for one that is masked."""
    place = np.full(max(labels.max(initial=0), wanted.max(initial=0)) + 2, -1)
    place[labels] = np.arange(len(labels))
    return place[wanted]


def _times(families: Any, labels: Indices, snapshots: Any) -> Indices:
    times = np.full(len(labels) + 1, TIMELESS)
    for _, family in families.items():
        if "snapshot" in family.labels.dims:
            own = family.labels.transpose(..., "snapshot")
            times[places(labels, own.values)] = snapshots.get_indexer(own.indexes["snapshot"])
    return times[:-1]


def _storage(network: Any, found: Any) -> Storage:
    model, hours = network.model, network.snapshot_weightings["stores"].to_numpy()
    names: list[tuple[str, str]] = []
    none = np.zeros((0, len(hours)), dtype=np.int64)
    parts = [(none, none, none, np.zeros(0, dtype=bool), np.zeros(0))]
    for kind, (level, cyclic, initial) in _STORAGE.items():
        if not len(active := network.components[kind].active_assets):
            continue
        families = model.variables[f"{kind}-{level}"], model.constraints[f"{kind}-energy_balance"]
        levels, balances = (
            each.labels.sel(name=active).transpose("name", "snapshot").values for each in families
        )
        losses = network.get_switchable_as_dense(kind, "standing_loss")[active].to_numpy(float).T
        static = network.components[kind].static.loc[active]
        names += [(kind, name) for name in active]
        parts.append(
            (
                places(found.vlabels, levels),
                places(found.clabels, balances),
                (1 - losses) ** hours,
                static[cyclic].to_numpy(bool),
                static[initial].to_numpy(float),
            )
        )
    return Storage(names, *map(np.concatenate, zip(*parts, strict=True)))
