"""Add the declared chance and CVaR constraints to an extensive form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from evaluation.solvers.big_m import implied_bounds
from evaluation.solvers.scaling import LinearProgram
from evaluation.solvers.two_stage_program import Names, Program, joined
from evaluation.user_models.limits import ROUNDING, ChanceLimit, CVaRLimit, Limit, edge_of
from methods import InputError
from methods.arrays import Vector


def limited(programs: Sequence[Program], weights: Vector, limits: Sequence[Limit]) -> Program:
    """Give the extensive form of the rows' `programs`, with the `limits` held under `weights`."""
    whole = plain = joined(programs)
    first = len(whole.first_stage)
    shifts = np.cumsum([0, *(len(each.integer) - first for each in programs[:-1])])
    for number, limit in enumerate(limits):
        gauges = [each.gauges[number] for each in programs]
        columns = [[gauge.column + shift] for gauge, shift in zip(gauges, shifts, strict=True)]
        if isinstance(limit, CVaRLimit):
            whole = _with_cvar(whole, limit, columns, weights)
        elif any(gauge.switches for gauge in gauges):
            marks = [[n + s for n in g.switches] for g, s in zip(gauges, shifts, strict=True)]
            whole = _with_chance(whole, limit, marks, np.ones(len(weights)), weights)
        else:
            reach = _greatest_excess(plain, programs, number, limit, weights)
            whole = _with_chance(whole, limit, columns, reach, weights)
    return whole


def _with_cvar(whole: Program, limit: CVaRLimit, losses: list[Any], weights: Vector) -> Program:
    """Add the value at risk, and each loss's excess over it (Rockafellar and Uryasev 2000)."""
    count = len(weights)
    tail = sparse.hstack([-np.ones((count, 1)), -sparse.eye_array(count)])
    total = sparse.csr_array(np.append(1, weights / limit.alpha)[None])
    block = sparse.block_array([[_picking(losses, whole), tail], [None, total]])
    columns = np.append(-np.inf, np.zeros(count)), np.full(count + 1, np.inf)
    return _extended(whole, limit, block, np.append(np.zeros(count), limit.at_most), columns)


def _with_chance(
    whole: Program, limit: ChanceLimit, marks: list[Any], reach: Vector, weights: Vector
) -> Program:
    """Add a binary for each scenario, without which its `marks` stay at 0."""
    scenarios = np.repeat(np.arange(len(weights)), [len(each) for each in marks])
    may_fail = (weights <= limit.probability * (1 + ROUNDING)) & (reach > 0)
    lifts = sparse.diags_array(-reach * may_fail).tocsr()[scenarios]
    scale = 100 / (limit.probability or 1)  # so that the solver's tolerance buys no probability
    total = sparse.csr_array((scale * weights * may_fail)[None])
    block = sparse.block_array([[_picking(marks, whole), lifts], [None, total]])
    sides = np.append(np.zeros(len(scenarios)), scale * limit.probability * (1 + ROUNDING))
    return _extended(whole, limit, block, sides, (np.zeros(len(weights)), may_fail.astype(float)))


def _greatest_excess(
    whole: Program, programs: Sequence[Program], number: int, limit: ChanceLimit, weights: Vector
) -> Vector:
    """Give each scenario's big M: the most by which its constraints can fail."""
    gauges = [each.gauges[number] for each in programs]
    starts = np.cumsum([0, *(len(each.rows[0]) for each in programs[:-1])])
    rows = np.array([n + s for g, s in zip(gauges, starts, strict=True) for n in g.rows], dtype=int)
    scenarios = np.repeat(np.arange(len(gauges)), [len(each.rows) for each in gauges])
    parts = whole.columns, whole.matrix, whole.rows, whole.integer
    trusted = np.ones(len(whole.rows[0]), dtype=bool)
    trusted[rows] = False
    lower, upper = implied_bounds(LinearProgram(np.zeros(len(whole.integer)), *parts), trusted)
    matrix, sides = whole.matrix[rows], whole.rows[1][rows]
    ends = np.where(matrix.data > 0, upper[matrix.indices], lower[matrix.indices])
    most = np.add.reduceat(matrix.data * ends, matrix.indptr[:-1]) if len(rows) else sides
    if all(each.terms == gauges[0].terms for each in gauges):
        # Terms that are the same in all scenarios cannot pass the quantile of their sides.
        most, by_scenario = most.reshape(len(gauges), -1), sides.reshape(len(gauges), -1)
        for row in (n for n, terms in enumerate(gauges[0].terms) if terms is not None):
            quantile = -edge_of(-by_scenario[:, row], weights, limit.probability)
            most[:, row] = np.minimum(most[:, row], quantile)
    excess = most.ravel() - sides
    if (endless := ~np.isfinite(excess)).any():
        raise InputError(
            f"{whole.names().rows[rows[endless.argmax()]]} has a chance limit, but nothing bounds "
            "by how much it can fail. Bound its variables, or give the limit a binary of your own "
            "that marks a violation."
        )
    reach = np.zeros(len(gauges))
    np.maximum.at(reach, scenarios, excess)
    return reach


def _picking(columns: list[Any], whole: Program) -> Any:
    """Give a row for each of the scenarios' `columns`, with a 1 in that column."""
    flat = np.array([each for own in columns for each in own], dtype=int)
    entries = np.ones(len(flat)), flat, np.arange(len(flat) + 1)
    return sparse.csr_array(entries, (len(flat), len(whole.integer)))


def _extended(
    whole: Program, limit: Limit, block: Any, sides: Vector, columns: tuple[Vector, Vector]
) -> Program:
    """Add the rows `block` ≤ `sides`, and the new `columns` that they use."""
    added = len(columns[0])

    def widened(matrix: Any) -> Any:
        entries = matrix.data, matrix.indices, matrix.indptr
        return sparse.csr_array(entries, (matrix.shape[0], block.shape[1]))

    def names() -> Names:
        own, name = whole.names(), f"that limits {limit.name}"
        return Names(
            [*own.rows, *[name] * len(sides)], [*own.columns, *[name] * added], own.outcomes
        )

    matrix = sparse.vstack([widened(whole.matrix), block], format="csr")
    matrix.eliminate_zeros()
    return replace(
        whole,
        columns=(np.append(whole.columns[0], columns[0]), np.append(whole.columns[1], columns[1])),
        integer=np.append(whole.integer, np.full(added, isinstance(limit, ChanceLimit))),
        matrix=matrix,
        rows=(np.append(whole.rows[0], sides - np.inf), np.append(whole.rows[1], sides)),
        outcomes=widened(whole.outcomes),
        names=names,
    )
