"""Judge a decision on rows whose model declares limits: each row's outcome, and its severities."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from evaluation.solvers.choice import SolverChoice
from evaluation.solvers.linear_program import UnboundedError
from evaluation.solvers.recourse import outcomes_of
from evaluation.solvers.two_stage_program import Gauge, Program
from evaluation.user_models.limits import ChanceLimit, CVaRLimit, Limit, metric_names
from methods import Outcomes
from methods.arrays import Vector


def limited_outcomes(
    programs: Sequence[Program], decision: Vector, limits: Sequence[Limit], choice: SolverChoice
) -> Outcomes:
    """Give the outcomes, with each limit's severities among their metrics.

    A row meets each chance limit if it can, in the order of the `limits`, and then does its best.
    Of several best ways, it takes that with the least loss.
    """
    exact = choice.model_copy(update={"mip_gap": None})
    names, severities, gaps = metric_names(limits), {}, []
    for number in (n for n, each in enumerate(limits) if isinstance(each, ChanceLimit)):
        excess = _least([_switched_off(each, number) for each in programs], number, decision, exact)
        sizes = np.array([each.gauges[number].size for each in programs])
        noise = 1e-9 * sizes + 1e-7 * min(np.abs(decision).max(initial=0) or 1, 1)
        found = np.nan_to_num(excess.values, nan=1.0)  # a binary that cannot be 0
        severities[names[number]] = found * (np.abs(found) > noise)
        programs = [
            _switched_off(each, number, (0, max(least, 0)))
            if least <= allowed and not each.gauges[number].detached
            else each
            for each, least, allowed in zip(programs, found, noise, strict=True)
        ]
        gaps.append(excess.gap)
    best = outcomes_of(programs, decision, choice)
    for number in (n for n, each in enumerate(limits) if isinstance(each, CVaRLimit)):
        programs = [
            _holding(each, each.gauges[number], value)
            for each, value in zip(programs, best.values, strict=True)
        ]
        losses = _least(programs, number, decision, exact)
        if (np.isnan(losses.values) > np.isnan(best.values)).any():
            raise ArithmeticError(f"a row's best outcome was lost in measuring {names[number]}")
        severities[names[number]] = losses.values
        programs = [
            _bounded(each, each.gauges[number], (-np.inf, loss + 1e-9 * abs(loss)))
            for each, loss in zip(programs, np.nan_to_num(losses.values), strict=True)
        ]
        gaps.append(losses.gap)
    return Outcomes(best.values, best.slopes, severities, max([best.gap, *gaps]))


def _least(
    programs: Sequence[Program], number: int, decision: Vector, choice: SolverChoice
) -> Outcomes:
    """Give the least value that a limit's gauge can have in each row."""
    aimed = [
        replace(
            each,
            outcomes=_unit_row(len(each.integer), each.gauges[number].column),
            constants=np.zeros(1),
            sign=-1,
            squares=None,
        )
        for each in programs
    ]
    try:
        return outcomes_of(aimed, decision, choice)
    except UnboundedError:
        if not programs[0].gauges[number].is_excess:
            raise
    if len(programs) == 1:  # any slack can be had
        return Outcomes(np.array([-(programs[0].gauges[number].size or 1)]))
    apart = [_least([each], number, decision, choice) for each in programs]
    return Outcomes(np.concatenate([each.values for each in apart]), gap=max(e.gap for e in apart))


@lru_cache(maxsize=64)
def _unit_row(width: int, column: int) -> Any:
    return sparse.csr_array(([1.0], [column], [0, 1]), (1, width))


def _switched_off(
    program: Program, number: int, excess: tuple[float, float] = (-np.inf, np.inf)
) -> Program:
    """Give the program with a chance limit's binaries at 0, and its `excess` within bounds."""
    gauge = program.gauges[number]
    program = _bounded(program, gauge, excess)
    if not gauge.switches:
        return program
    integer, switches = program.integer.copy(), list(gauge.switches)
    program.columns[1][switches], integer[switches] = 0, False
    return replace(program, integer=integer)


def _bounded(program: Program, gauge: Gauge, bounds: tuple[float, float]) -> Program:
    lower, upper = (each.copy() for each in program.columns)
    lower[gauge.column], upper[gauge.column] = bounds
    return replace(program, columns=(lower, upper))


def _holding(program: Program, gauge: Gauge, value: float) -> Program:
    """Give the program with its outcome held to `value` or better."""
    if gauge.detached or np.isnan(value):
        return program
    sides, terms = [each.copy() for each in program.rows], value - program.constants[0]
    noise = 1e-11 * (abs(terms) + abs(value))
    sides[program.sign < 0][gauge.rows[0]] = terms - program.sign * noise
    return replace(program, rows=(sides[0], sides[1]))
