"""A network's program on its way to the decomposition, and a solution on its way back."""

from typing import Any

import numpy as np

from evaluation.networks.building import quietly
from evaluation.networks.program import TIMELESS, places
from methods.arrays import Indices, Vector
from methods.lp.program import LinearProgram

_BLOCKS, _FEWEST_STEPS, _MOST_STEPS = 52, 12, 168  # blocks that a horizon is cut in; their lengths


def in_blocks(network: Any, program: LinearProgram) -> LinearProgram:
    """Return a network's program with its snapshots in blocks, of which a year has 52."""
    count = len(network.snapshots)
    blocks = max(min(_BLOCKS, count // _FEWEST_STEPS), round(count / _MOST_STEPS), 1)
    model, grouped = network.model, []
    for times, families, labels in (
        (program.column_blocks, model.variables, model.variables.label_index.vlabels),
        (program.row_blocks, model.constraints, model.constraints.label_index.clabels),
    ):
        scenarios = np.zeros(len(times) + 1, dtype=np.int64)  # the last takes masked labels
        for _, family in families.items():
            if "scenario" in family.labels.dims:
                own = family.labels.transpose(..., "scenario").values
                scenarios[places(labels, own)] = np.arange(own.shape[-1])
        numbers = scenarios[:-1] * blocks + times * blocks // count
        grouped.append(np.where(times == TIMELESS, TIMELESS, numbers))
    return program.but(column_blocks=grouped[0], row_blocks=grouped[1])


def priced_rows(program: LinearProgram) -> Indices:
    """Return the rows whose duals are prices: balances, and limits on the whole horizon."""
    lower, upper = program.row_bounds
    return np.flatnonzero((lower == upper) | (program.row_blocks == TIMELESS))


def write_solution(network: Any, values: Vector, duals: Vector, cost: float) -> None:
    """Put a solution of a network's built model into the network, as PyPSA's `optimize` does."""
    from linopy.constants import Result, Solution, Status

    model = network.model
    by_label = []
    for families, labels, numbers in (
        (model.variables, model.variables.label_index.vlabels, values),
        (model.constraints, model.constraints.label_index.clabels, duals),
    ):
        by_label.append(np.full(max(each.range[1] for _, each in families.items()), np.nan))
        by_label[-1][labels] = numbers + 0.0
    solution = Solution(by_label[0], by_label[1], cost)
    with quietly():
        model.assign_result(Result(Status.from_termination_condition("optimal"), solution))
        network.optimize.assign_solution()
        network.optimize.assign_duals(False)
        network.optimize.post_processing()
