"""Give a row's program a column for each declared limit: its excess, or its loss."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from evaluation.solvers.two_stage_program import Gauge
from evaluation.user_models.building import find_part, members_of
from evaluation.user_models.limits import ChanceLimit, CVaRLimit, Limit
from methods import InputError

if TYPE_CHECKING:
    from evaluation.user_models.compiling import Parts


def add_gauges(parts: "Parts", limits: Sequence[Limit]) -> tuple[Gauge, ...]:
    """Add the columns and rows that measure the `limits`. None of the limits is enforced yet."""
    gauges = []
    softened: set[int] = set()
    for limit in limits:
        variable = pyo.Var()
        parts.model.add_component(unique_component_name(parts.model, "limit"), variable)
        if isinstance(limit, CVaRLimit):
            gauges.append(_loss(parts, limit, parts.columns.number(variable)))
            continue
        gauges.append(gauge := _excess(parts, limit, parts.columns.number(variable)))
        variable.bounds = 0, (0 if gauge.switches else None)
        if shared := softened & set(gauge.rows):
            name = parts.constraints[min(shared)].name
            raise InputError(f"{name} falls under two chance limits. Keep one of them.")
        softened |= set(gauge.rows)
    return tuple(gauges)


def _loss(parts: "Parts", limit: CVaRLimit, column: int) -> Gauge:
    losses = members_of(find_part(parts.model, limit.name, pyo.Expression, pyo.Var, pyo.Objective))
    if len(losses) != 1:
        raise InputError(f'"{limit.name}" must be one number for each scenario, to have a CVaR.')
    numbers, factors, constant = parts.columns.linear(losses[0], losses[0])
    parts.add_row(losses[0], ([*numbers, column], [*factors, -1.0], constant), (0, 0))
    if all(each < len(parts.first) for each in numbers):
        return Gauge(column, detached=True)
    if parts.squares:
        raise InputError(
            f'the CVaR of "{limit.name}", which has second-stage variables, cannot be limited '
            "beside a quadratic objective."
        )
    numbers, factors, _ = parts.values[0]
    held = parts.add_row(parts.outcomes[0], (numbers, factors, 0.0), (None, None))
    return Gauge(column, rows=(held,))


def _excess(parts: "Parts", limit: ChanceLimit, column: int) -> Gauge:
    """Rewrite each constraint that may fail as: terms − excess ≤ side."""
    found = [find_part(parts.model, name, pyo.Constraint, pyo.Var) for name in limit.names]
    if len({each.ctype for each in found}) > 1:
        raise InputError(f"a chance limit names constraints or binaries, not both: {limit.name}.")
    if not all(each.active for each in found):
        raise InputError(f"{limit.name} has a chance limit, but is deactivated.")
    members = [each for part in found for each in members_of(part)]
    switches = _switches(parts, members) if found[0].ctype is pyo.Var else ()
    named, marked = set(map(id, members)), set(switches)
    chosen = [
        row
        for row, (owner, body) in enumerate(zip(parts.constraints, parts.bodies, strict=True))
        if id(owner) in named or not marked.isdisjoint(body[0])
    ]
    rows, terms, size = [], [], 0.0
    for row in chosen:
        (numbers, factors, constant), (lower, upper) = parts.bodies[row], parts.sides[row]
        sides = [(sign, side) for sign, side in ((1, upper), (-1, lower)) if side is not None]
        for count, (sign, side) in enumerate(sides):
            signed = [sign * each for each in factors]
            body, bounds = (
                ([*numbers, column], [*signed, -1.0], sign * constant),
                (None, sign * side),
            )
            if count:
                rows.append(parts.add_row(parts.constraints[row], body, bounds))
            else:
                parts.bodies[row], parts.sides[row] = body, bounds
                rows.append(row)
            alone = all(each < len(parts.first) for each in numbers)
            terms.append(np.array([numbers, signed], dtype=float).tobytes() if alone else None)
            size = max(size, abs(side - constant))
    detached = not switches and None not in terms
    return Gauge(column, tuple(rows), switches, detached, tuple(terms), size, is_excess=True)


def _switches(parts: "Parts", variables: list[Any]) -> tuple[int, ...]:
    numbers = tuple(parts.columns.number(each) for each in variables)
    for each, number in zip(variables, numbers, strict=True):
        if not each.is_binary() or number < len(parts.first):
            raise InputError(f"to mark a violation, {each.name} must be a second-stage binary.")
    return numbers
