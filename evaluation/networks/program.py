"""The model that PyPSA builds for a network, as matrices whose rows and columns know their time."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from methods.arrays import Indices, Matrix, Vector
from methods.lp.program import NO_BLOCK, LinearProgram

TIMELESS, _LEFT_OUT = NO_BLOCK, -2
_SUMMING_TYPES = "primary_energy", "operational_limit"
_NOMINAL = "-p_nom", "-s_nom", "-e_nom"
_TRANSITIONS = (
    r".*-(ramp_limit_|com-(transition|up-time|down-time|status|p-before|p-current|partly))"
)
_SET_LEVELS = r"Store-e_set|StorageUnit-state_of_charge_set"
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
    size_columns: Indices
    """The column of an extendable store's capacity, and −1 for all others."""
    sizes: Vector
    """The capacity of a store that is not extendable, and 0 for all others."""


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkProgram(LinearProgram):
    """A network's LP. A block is the position of a snapshot, or `TIMELESS` for none."""

    row_names: Any
    """The name of the constraint that each row belongs to."""
    storage: Storage
    pypsas_sums: list[str]
    """The names of PyPSA's own constraints that sum over time."""
    unweighted: Indices
    """The columns whose costs lack their snapshot's weighting: those of starting and stopping."""

    @classmethod
    def of(cls, network: Any) -> "NetworkProgram":
        """Read the model that `network.optimize.create_model` has built."""
        model, found = network.model, network.model.matrices
        types = network.c.global_constraints.static["type"]
        sums = [f"GlobalConstraint-{name}" for name in types.index[types.isin(_SUMMING_TYPES)]]
        names = np.empty(len(found.clabels), dtype=object)
        for name, constraint in model.constraints.items():
            rows = places(found.clabels, constraint.labels.values)
            names[rows[rows >= 0]] = name
        switching = [name for name in model.variables if name.endswith(("-start_up", "-shut_down"))]
        switches = np.hstack([[-1], *(model[name].labels.values.ravel() for name in switching)])
        return cls(
            **vars(matrices_of(network, found)),
            row_names=names,
            storage=_storage(network, found),
            pypsas_sums=[*sums, "Generator-e_sum_min", "Generator-e_sum_max"],
            unweighted=places(found.vlabels, switches[switches >= 0]),
        )

    @cached_property
    def transitions(self) -> NDArray[np.bool_]:
        """Which rows are PyPSA's limits on ramps, and on starting and stopping."""
        return self._named(_TRANSITIONS)

    @cached_property
    def set_levels(self) -> NDArray[np.bool_]:
        """Which rows are PyPSA's that fix a storage level."""
        return self._named(_SET_LEVELS)

    def _named(self, pattern: str) -> NDArray[np.bool_]:
        codes, names = pd.factorize(self.row_names)
        return np.array([bool(re.match(pattern, name)) for name in names])[codes]

    @cached_property
    def sums(self) -> NDArray[np.bool_]:
        """Which rows limit a sum over time, such as of emissions."""
        return (self.row_blocks == TIMELESS) & (abs(self.matrix) @ (self.column_blocks >= 0) > 0)

    @property
    def users_sums(self) -> set[str]:
        """The names of the user's constraints that sum over time. A final level is no sum."""
        is_flow = self.column_blocks != TIMELESS
        is_flow[self.storage.levels] = False
        rows = self.sums & (abs(self.matrix) @ is_flow > 0)
        return set(self.row_names[rows]) - set(self.pypsas_sums)

    def sole_runs(self, runs: Indices) -> Indices:
        """Return the one run in which each row lies; −1 if it spans several, or has a level."""
        entries, height = self.matrix.tocoo(), len(self.row_blocks)
        timed = self.column_blocks[entries.col] != TIMELESS
        rows, own = entries.row[timed], runs[self.column_blocks[entries.col[timed]]]
        first, last = np.full(height, len(runs)), np.full(height, -1)
        np.minimum.at(first, rows, own)
        np.maximum.at(last, rows, own)
        last[entries.row[np.isin(entries.col, self.storage.levels)]] = -1
        return np.where(first == last, last, -1)

    def with_period_sums(self, runs: Indices) -> "NetworkProgram":
        """Return the program in which a user's sum within one run has that run's first time."""
        if not (names := self.users_sums):
            return self
        sole = self.sole_runs(runs)
        is_within = self.sums & (sole >= 0) & np.isin(self.row_names, list(names))
        times = np.where(is_within, np.searchsorted(runs, sole), self.row_blocks)
        return replace(self, row_blocks=times)

    def on(self, chosen: Indices, objective: Vector, generators: Vector) -> "NetworkProgram":
        """Return the program on some snapshots, with two of their weightings multiplied.

        For PyPSA's own constraints, that is what PyPSA would build, in a hundredth of the time.
        """
        storage, count = self.storage, self.storage.levels.shape[1]
        time = np.full(count + 1, _LEFT_OUT)  # the last entry answers for TIMELESS
        time[chosen], time[TIMELESS] = np.arange(len(chosen)), TIMELESS
        columns, rows = _in_order(time[self.column_blocks]), _in_order(time[self.row_blocks])
        column_blocks, row_blocks = time[self.column_blocks[columns]], time[self.row_blocks[rows]]
        factors = np.append(generators, 1.0)[column_blocks]
        levels = places(columns, storage.levels[:, chosen])

        some = self.matrix[rows]
        entries, is_sum = some[:, columns].tocoo(), row_blocks == TIMELESS
        is_level = np.isin(entries.col, levels)
        entries.data *= np.where(is_sum[entries.row], factors[entries.col] * ~is_level, 1)
        # A sum over time takes the levels at the end, which now is another snapshot.
        ends = some[:, storage.levels[:, -1]].tocoo()
        moved = ends.data * is_sum[ends.row], (ends.row, levels[ends.col, -1])
        matrix = entries.tocsr() + sparse.csr_array(moved, entries.shape)

        balances = places(rows, storage.balances[:, chosen])
        lower, upper = (side[rows] for side in self.row_bounds)
        for side in lower, upper:  # the initial levels belong to whichever snapshot comes first
            side[balances[:, chosen == 0]] += (storage.initial * ~storage.cyclic)[:, None]
            side[balances[:, 0]] -= storage.initial * ~storage.cyclic
        return NetworkProgram(
            self.costs[columns] * np.append(objective, 1.0)[column_blocks],
            (self.variable_bounds[0][columns], self.variable_bounds[1][columns]),
            matrix,
            (lower, upper),
            column_blocks=column_blocks,
            row_blocks=row_blocks,
            row_names=self.row_names[rows],
            storage=replace(
                storage,
                levels=levels,
                balances=balances,
                kept=storage.kept[:, chosen],
                size_columns=places(columns, storage.size_columns),
            ),
            pypsas_sums=self.pypsas_sums,
            unweighted=self.unweighted[:0],
        )


def matrices_of(network: Any, found: Any) -> LinearProgram:
    """Return linopy's matrices of a network, `found`, with each snapshot as a block."""
    model, snapshots = network.model, network.model.parameters["snapshots"].to_index()
    sides = (np.where(found.sense == s, b, found.b) for s, b in (("<", -np.inf), (">", np.inf)))
    return LinearProgram(
        found.c,
        (found.lb, found.ub),
        sparse.csr_array(found.A),
        (next(sides), next(sides)),
        found.vtypes != "C",
        column_blocks=_times(model.variables, found.vlabels, snapshots),
        row_blocks=_times(model.constraints, found.clabels, snapshots),
    )


def find_capacities(network: Any) -> tuple[list[str], list[str], Indices]:
    """Return the extendable components' names, such as Generator/wind, carriers and columns."""
    model, names, carriers, labels = network.model, [], [], [np.zeros(0, dtype=np.int64)]
    for family, variable in model.variables.items():
        kind = family.partition("-")[0]
        if family.endswith(_NOMINAL) and kind in network.all_components:
            own, static = variable.labels.to_series(), network.components[kind].static
            own = own[own >= 0]
            names += [f"{kind}/{name}" for name in own.index]
            carriers += [f"{kind}/{static['carrier'].get(name) or name}" for name in own.index]
            labels.append(own.to_numpy())
    return names, carriers, places(model.variables.label_index.vlabels, np.concatenate(labels))


def _in_order(times: Indices) -> Indices:
    """Return the positions that are kept, by time, so that like scenarios give like programs."""
    kept = np.flatnonzero(times != _LEFT_OUT)
    return kept[np.argsort(times[kept], kind="stable")]


def places(labels: Indices, wanted: Indices) -> Indices:
    """Return the positions of linopy's `wanted` labels among `labels`; −1 for a masked one."""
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
    parts = [(none, none, none, np.zeros(0, dtype=bool), np.zeros(0), none[:, 0], np.zeros(0))]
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
        size_labels, sizes = np.full(len(active), -1), np.zeros(len(active))
        if kind == "Store":
            sizes = np.where(static["e_nom_extendable"], 0, static["e_nom"])
            if "Store-e_nom" in model.variables:
                size_labels = model["Store-e_nom"].labels.reindex(name=active, fill_value=-1).values
        parts.append(
            (
                places(found.vlabels, levels),
                places(found.clabels, balances),
                (1 - losses) ** hours,
                static[cyclic].to_numpy(bool),
                static[initial].to_numpy(float),
                places(found.vlabels, size_labels),
                sizes,
            )
        )
    return Storage(names, *map(np.concatenate, zip(*parts, strict=True)))
