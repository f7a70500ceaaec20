"""Refuse the constraints that would mean something else on representative periods.

A user's function is called on the reduced network, where a sum or a constant may come out otherwise
than on the full horizon. The reduced model alone cannot tell. So the function is also called on the
reconstructed network, in which every period has its representative's series. With each variable
replaced by its representative, the two models must be the same.
"""

import zlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from evaluation.networks.program import TIMELESS, NetworkProgram, places
from evaluation.networks.timeline import Timeline
from methods import InputError
from methods.arrays import Indices, Matrix, Vector

_ROW_TOLERANCE, _COST_TOLERANCE = 1e-8, 1e-6  # the latter allows for the linking's tie breaks
_INFINITE = 1e30
_HOW_TO_SUM = (
    "A sum over the horizon, and its constant, must use snapshot_weightings.generators. A sum "
    "within one period must use snapshot_weightings.stores. Other spans cannot be kept."
)


def refuse_joined_periods(program: NetworkProgram, timeline: Timeline) -> None:
    """Name a constraint that is not right on scenarios which follow one another only in a list."""
    entries, storage, steps = program.matrix.tocoo(), program.storage, timeline.steps
    row, time = entries.row, program.column_blocks[entries.col]
    row_time = program.row_blocks[row]
    is_timed = (row_time != TIMELESS) & ~_is_rewritten(program)[row]
    is_joining = is_timed & (time != TIMELESS) & (time // steps != row_time // steps)
    is_two_sided = np.isfinite(program.row_bounds[1] - program.row_bounds[0])[row]
    is_no_limit = is_timed & (is_two_sided | (time != row_time))
    is_before_the_end = (row_time == TIMELESS) & (time != len(timeline.chosen) - 1)
    is_on_level = np.isin(entries.col, storage.levels) & (is_no_limit | is_before_the_end)
    for fault, wrong in (
        ("joins snapshots of different periods", is_joining),
        ("fixes a storage level, or relates levels at different times", is_on_level),
    ):
        if wrong.any():
            raise InputError(
                f'the constraint "{program.row_names[row[wrong.argmax()]]}" {fault}, which cannot '
                "be kept on representative periods. Leave it out."
            )


def refuse_unchecked_sums(program: NetworkProgram, checked: Collection[str]) -> None:
    """Name a user's sum over time that `check_constraints` has not passed."""
    for name in sorted(program.users_sums - set(checked)):
        raise InputError(
            f'the constraint "{name}" sums over time, and has not been checked on the full '
            "horizon. Solve with optimize_linked(network, extra_functionality=your_function), "
            "which checks it."
        )


def check_constraints(reduced: Any, reconstructed: Any, timeline: Timeline) -> list[str]:
    """Refuse what differs between two networks' unlinked models, and name the user's sums."""
    program = NetworkProgram.of(reduced)
    refuse_joined_periods(program, timeline)
    ours = _Signature.of(reduced, program, ~_is_rewritten(program))
    whole = NetworkProgram.of(reconstructed)
    # A constraint within one period is like a series: that of the representative stands for it.
    runs = whole.sole_runs(timeline.runs)
    elsewhere = np.flatnonzero((runs >= 0) & ~np.isin(runs, timeline.own))
    rows = _all_but(elsewhere, whole) & ~_is_rewritten(whole)
    if part := ours.difference(_Signature.of(reconstructed, whole, rows, timeline)):
        raise InputError(
            f"{part} means something else on the representative periods than on the full "
            f"horizon. {_HOW_TO_SUM}"
        )
    return sorted(program.users_sums)


def difference(first: Any, second: Any) -> str | None:
    """Name a part in which the models of two networks on the same snapshots differ, if any."""
    programs = [(each, NetworkProgram.of(each)) for each in (first, second)]
    one, other = (_Signature.of(each, own, _all_but([], own)) for each, own in programs)
    return one.difference(other)


def unmatched(points: Matrix, others: Matrix, tolerance: float = _ROW_TOLERANCE) -> Indices:
    """Return the positions of the `points` that have no equal among `others`."""
    points, others = (np.arcsinh(each.clip(-_INFINITE, _INFINITE)) for each in (points, others))
    tree = KDTree(np.unique(others, axis=0))
    return np.flatnonzero(np.isinf(tree.query(points, p=np.inf, distance_upper_bound=tolerance)[0]))


@dataclass(frozen=True, eq=False)
class _Signature:
    """A model as a few numbers for each row and column, which do not depend on their order.

    Each column has a random key. A row is its value at those keys and its two sides. A column is
    its key, its cost and its two bounds.
    """

    rows: Matrix
    row_names: Any
    columns: Matrix
    column_names: Any

    @classmethod
    def of(
        cls,
        network: Any,
        program: NetworkProgram,
        rows: NDArray[np.bool_],
        timeline: Timeline | None = None,
    ) -> "_Signature":
        """Sign some `rows`. With a `timeline`, each column is replaced by its representative."""
        times = np.arange(len(network.snapshots))
        keys, names = _keys(network, program, timeline.representatives if timeline else times)
        entries, finals = program.matrix.tocoo(), program.storage.levels[:, -1]
        # A final level in a sum is that of the horizon, whichever snapshot holds it.
        is_final = np.isin(entries.col, finals) & (program.row_blocks[entries.row] == TIMELESS)
        terms = np.where(is_final, 2 + places(finals, entries.col), keys[entries.col])
        distinct, merged = np.unique(terms, return_inverse=True)
        matrix = sparse.csr_array((entries.data, (entries.row, merged)), (len(rows), len(distinct)))
        sizes = abs(matrix).sum(axis=1)
        rows = rows & (sizes > 0) & np.isfinite(program.row_bounds).any(axis=0)
        signed = np.column_stack([matrix @ distinct, *program.row_bounds])[rows] / sizes[rows, None]

        merged = np.unique(keys, return_inverse=True)[1]
        costs = np.bincount(merged, program.costs)[merged]
        own = np.isin(program.column_blocks, [TIMELESS, *(timeline.chosen if timeline else times)])
        own &= names != "objective_constant"
        columns = np.column_stack([keys, costs, *program.variable_bounds])[own]
        return cls(signed, program.row_names[rows], columns, names[own])

    def difference(self, other: "_Signature") -> str | None:
        for one, another in (self, other), (other, self):
            if len(odd := unmatched(one.rows, another.rows)):
                return f'the constraint "{one.row_names[odd[0]]}"'
        for one, another in (self, other), (other, self):
            if len(odd := unmatched(one.columns, another.columns, _COST_TOLERANCE)):
                return f'the variable "{one.column_names[odd[0]]}", or its cost,'
        return None


def _keys(network: Any, program: NetworkProgram, representatives: Indices) -> tuple[Vector, Any]:
    """Return each column's key, and its variable's name. Like columns of two models share keys."""
    variables, count = network.model.variables, len(program.costs)
    keys, names = np.zeros(count), np.empty(count, dtype=object)
    for name, variable in variables.items():
        labels, width = variable.labels, representatives.max() + 1
        if "snapshot" in labels.dims:
            labels = labels.transpose(..., "snapshot").values.reshape(-1, labels.sizes["snapshot"])
        else:
            labels, width = labels.values.reshape(-1, 1), 1
        members, _ = at = np.nonzero(labels >= 0)
        columns = places(variables.label_index.vlabels, labels[at])
        draws = np.random.default_rng(zlib.crc32(name.encode())).random((len(labels), width))
        times = np.append(representatives, 0)[program.column_blocks[columns]]
        keys[columns], names[columns] = draws[members, times], name
    return keys, names


def _is_rewritten(program: NetworkProgram) -> NDArray[np.bool_]:
    """Tell which of PyPSA's own rows the linking sees to."""
    return program.transitions | program.set_levels | ~_all_but(program.storage.balances, program)


def _all_but(rows: Any, program: NetworkProgram) -> NDArray[np.bool_]:
    return ~np.isin(np.arange(len(program.row_blocks)), rows)
