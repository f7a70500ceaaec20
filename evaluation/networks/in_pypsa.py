"""Add the linking to the model that PyPSA has built, and read the true levels from its solution."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from evaluation.networks.linking import kept_since_opening, link
from evaluation.networks.program import NetworkProgram, places
from evaluation.networks.timeline import Timeline
from methods import InputError
from methods.arrays import Indices, Vector

_NAME = "storage_linking"


def link_storage(network: Any, snapshots: Any = None) -> None:
    """Link the storage of a reduced network through the year, in the model that PyPSA has built.

    Pass it as `network.optimize(extra_functionality=link_storage)`, or call it last in your own
    function. It needs only the network, which may have been saved and read again.

    Args:
        network: One that `reduce_network` or `runner.select` gave.
        snapshots: Those that PyPSA passes, which must be all of them.

    Returns:
        None. The model is changed in place.

    Raises:
        InputError: It is no reduced network, or one of its constraints joins the periods.

    Example:
        >>> from evaluation import reduce_network
        >>> from experiments.datasets.networks import generate_network
        >>> network = reduce_network(generate_network(days=20), size=3).network
        >>> network.optimize(extra_functionality=link_storage, log_to_console=False)
        ('ok', 'optimal')
    """
    import xarray as xr

    model = network.model
    solved_on = model.parameters["snapshots"].to_index() if snapshots is None else snapshots
    timeline = Timeline.from_meta(network.meta, solved_on)
    if _NAME in model.variables:
        return
    found = model.matrices
    program = NetworkProgram.of(network, found)
    linking = link(program, timeline)
    labels, index = found.vlabels, pd.RangeIndex(len(linking.columns[0]), name="linked")
    if len(index):
        added = model.add_variables(
            *(xr.DataArray(b, [index]) for b in linking.columns), name=_NAME
        )
        labels = np.append(labels, added.labels.values)

    for name in sorted(set(program.row_names[np.diff(linking.changes.indptr) > 0])):
        constraint = model.constraints[name]
        rows = constraint.labels.copy(data=places(found.clabels, constraint.labels.values))
        lhs = constraint.lhs + _expression(model, labels, linking.changes, rows)
        rhs = constraint.rhs + rows.copy(data=linking.initial[rows.values])
        constraint.update(lhs=lhs, rhs=rhs)

    lower, upper = linking.rows
    kinds = {"=": lower == upper, "<=": lower == -np.inf, ">=": upper == np.inf}
    for number, (sign, among) in enumerate(kinds.items()):
        if len(own := np.flatnonzero(among & np.isfinite(linking.rows).any(axis=0))):
            rows = xr.DataArray(own, [pd.Index(own, name="link")])
            sides: Vector = (upper if sign == "<=" else lower)[own]
            lhs = _expression(model, labels, linking.matrix, rows)
            model.add_constraints(lhs, sign, rows.copy(data=sides), name=f"{_NAME}_{number}")
    if linking.costs.any():
        model.objective += _expression(
            model, labels, sparse.csr_array(linking.costs[None]), xr.DataArray(0)
        )


def true_levels(network: Any) -> pd.DataFrame:
    """Give a solved network's levels, as (true snapshots, storages)."""
    timeline = Timeline.from_meta(network.meta, network.snapshots)
    found = network.model.matrices
    storage, played = NetworkProgram.of(network, found).storage, timeline.played_by
    levels = found.sol[storage.levels][:, played]
    if storage.names:
        if _NAME not in network.model.variables:
            raise InputError("the network was solved without linking its storage. Call `optimize`.")
        added = network.model.variables[_NAME].solution.values
        shifts = added[: len(levels) * len(timeline.firsts)].reshape(len(levels), -1)
        levels += (
            kept_since_opening(storage.kept, timeline.steps)[:, played] * shifts[:, timeline.runs]
        )
    return pd.DataFrame(levels.T, columns=["/".join(each) for each in storage.names])


def _expression(model: Any, labels: Indices, matrix: Any, rows: Any) -> Any:
    """Give the `rows` of a matrix as linopy's expression, in their shape. Row −1 is empty."""
    from linopy import LinearExpression

    some = sparse.vstack([matrix, sparse.csr_array((1, matrix.shape[1]))], format="csr")
    some = some[rows.values.ravel()]
    some.eliminate_zeros()
    lengths = np.diff(some.indptr)
    filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    factors, variables = np.zeros(filled.shape), np.full(filled.shape, -1)
    factors[filled], variables[filled] = some.data, labels[some.indices]
    dims, shape = (*rows.dims, "_term"), (*rows.shape, -1)
    terms = {"coeffs": (dims, factors.reshape(shape)), "vars": (dims, variables.reshape(shape))}
    return LinearExpression(rows.coords.to_dataset().assign(terms), model)
