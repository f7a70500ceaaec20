"""Turn a user's Pyomo model into matrices, which HiGHS can then solve again and again cheaply."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from evaluation.solvers.two_stage_program import Program
from evaluation.user_models.two_stage import TwoStage
from methods import InputError, Rows
from methods.errors import unknown

_UNDERSTOOD = {
    "Block",
    "Constraint",
    "Expression",
    "Param",
    "RangeSet",
    "Set",
    "SetOf",
    "Suffix",
    "Var",
}


def compile_model(declared: TwoStage, parameters: Mapping[str, Any], scenarios: Rows) -> Program:
    """Build the model on `scenarios`, and give it as matrices."""
    model = _build(declared, parameters, scenarios)
    first = [v for name in declared.first_stage for v in _part(model, name, pyo.Var).values()]
    outcome = _part(model, declared.outcome, pyo.Expression, pyo.Var)
    if set(outcome) != set(range(len(scenarios))):
        raise InputError(
            f'"{declared.outcome}" must be indexed by scenarios.index, and only by it.'
        )

    columns = _Columns(first)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    bodies = [columns.linear(each.body, each) for each in constraints]
    outcomes = [columns.linear(outcome[s], outcome[s]) for s in range(len(scenarios))]
    matrix, constants = columns.matrix(bodies)
    lower, upper = _bounds([(each.lb, each.ub) for each in constraints])
    variables = columns.variables
    return Program(
        tuple(each.name for each in first),
        _bounds([(each.value,) * 2 if each.fixed else each.bounds for each in variables]),
        np.array([not each.is_continuous() for each in variables]),
        matrix,
        (lower - constants, upper - constants),
        *columns.matrix(outcomes),
    )


def _build(declared: TwoStage, parameters: Mapping[str, Any], scenarios: Rows) -> Any:
    table = scenarios.frame(range(len(scenarios)))
    with LoggingIntercept(module="pyomo.core", level=logging.ERROR):  # it logs what it then raises
        model = declared.build(table, scenarios.weights.copy(), **parameters)
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(f"build must return a pyomo ConcreteModel, not {type(model).__name__}.")
    for kind in model.collect_ctypes(active=True):
        if kind is pyo.Objective:
            raise InputError(f'leave the objective out: it is made from "{declared.outcome}".')
        if kind.__name__ not in _UNDERSTOOD:
            raise InputError(f"the model has a {kind.__name__}, which HiGHS cannot solve.")
    return model


def _part(model: Any, name: str, *kinds: type) -> Any:
    part = model.find_component(name)
    if part is None or part.ctype not in kinds:
        raise unknown(
            kinds[0].__name__, name, [each.name for each in model.component_objects(kinds)]
        )
    return part


def _bounds(pairs: list[tuple[float | None, float | None]]) -> tuple[Any, Any]:
    lower = [-np.inf if bound is None else bound for bound, _ in pairs]
    upper = [np.inf if bound is None else bound for _, bound in pairs]
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


_Linear = tuple[list[int], list[float], float]


class _Columns:
    """Numbers the variables as they are met."""

    def __init__(self, first: list[Any]) -> None:
        self.variables = list(first)
        self._numbers = {id(variable): number for number, variable in enumerate(first)}

    def linear(self, expression: Any, owner: Any) -> _Linear:
        terms = generate_standard_repn(expression, quadratic=False)
        if terms.nonlinear_expr is not None:
            raise InputError(
                f"{owner.name} is not linear. Use the Problem protocol for such models."
            )
        for variable in terms.linear_vars:
            if self._numbers.setdefault(id(variable), len(self.variables)) == len(self.variables):
                self.variables.append(variable)
        numbers = [self._numbers[id(variable)] for variable in terms.linear_vars]
        return numbers, list(terms.linear_coefs), terms.constant

    def matrix(self, expressions: list[_Linear]) -> tuple[Any, Any]:
        """Give the coefficients, a row for each expression, and the constants."""
        numbers = np.array([n for row, _, _ in expressions for n in row], dtype=np.int32)
        values = np.array([value for _, row, _ in expressions for value in row], dtype=float)
        starts = np.cumsum([0, *(len(row) for row, _, _ in expressions)])
        constants = np.array([constant for _, _, constant in expressions], dtype=float)
        if not np.isfinite(values).all() or not np.isfinite(constants).all():
            raise InputError("the model has a coefficient that is not a finite number.")
        shape = len(expressions), len(self.variables)
        return csr_array((values, numbers, starts), shape), constants
