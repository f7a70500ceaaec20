"""Turn a user's Pyomo model into matrices, which HiGHS can then solve again and again cheaply."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from evaluation.solvers.two_stage_program import Names, Program
from evaluation.user_models.building import Declared, build_model
from methods import InputError, Rows


def compile_model(declared: Declared, parameters: Mapping[str, Any], scenarios: Rows) -> Program:
    """Build the model on `scenarios`, and give it as matrices. What they cannot hold is refused."""
    parts = _Parts(declared, parameters, scenarios)
    columns = parts.columns
    matrix, constants = columns.matrix(parts.bodies, parts.constraints)
    lower, upper = _bounds([(each.lb, each.ub) for each in parts.constraints], parts.constraints)
    # A constraint without variables is true or false, whatever its scale.
    constant, noise = np.diff(matrix.indptr) == 0, 1e-9 * np.abs(constants)
    false = (constants + noise < lower) | (constants - noise > upper)
    rows = (
        np.where(constant, false, lower - constants),
        np.where(constant, false, upper - constants),
    )
    bounds, integer = _domains(columns.variables)
    return Program(
        tuple(each.name for each in parts.first),
        bounds,
        integer,
        matrix,
        rows,
        *columns.matrix(parts.values, parts.outcomes),
        # A copy, since programs are cached for as long as `declared` lives.
        partial(_names, copy.copy(declared), parameters, scenarios),
        parts.sign,
    )


class _Parts:
    """A built model's components, in the order of a program's rows and columns."""

    def __init__(self, declared: Declared, parameters: Mapping[str, Any], scenarios: Rows) -> None:
        built = build_model(declared, parameters, scenarios)
        self._model = model = built.model
        self.first, self.outcomes, self.sign = built.first, built.outcomes, built.sign
        self.columns = _Columns(self.first)
        self.constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        self.bodies = [self.columns.linear(each.body, each) for each in self.constraints]
        self.values = [self.columns.linear(each, each) for each in self.outcomes]


def _names(declared: Declared, parameters: Mapping[str, Any], scenarios: Rows) -> Names:
    parts = _Parts(declared, parameters, scenarios)
    groups = parts.constraints, parts.columns.variables, parts.outcomes
    return Names(*([each.name for each in group] for group in groups))


def _bounds(pairs: list[tuple[float | None, float | None]], owners: list[Any]) -> tuple[Any, Any]:
    lower = np.array([-np.inf if bound is None else bound for bound, _ in pairs], dtype=float)
    upper = np.array([np.inf if bound is None else bound for _, bound in pairs], dtype=float)
    if not (sound := (lower < np.inf) & (upper > -np.inf)).all():
        raise InputError(f"{owners[sound.argmin()].name} has a limit that is not a finite number.")
    return lower, upper


def _domains(variables: list[Any]) -> tuple[tuple[Any, Any], Any]:
    """Give the variables' bounds, which are whole for integers, and which of them are integers."""
    kinds: dict[int, bool] = {}
    for each in variables:
        if each.fixed and each.value is None:
            raise InputError(f"{each.name} is fixed, but has no value.")
        if not each.fixed and id(each.domain) not in kinds:
            kinds[id(each.domain)] = _is_integer(each)
    integer = np.array([not each.fixed and kinds[id(each.domain)] for each in variables], bool)
    pairs = [(each.value,) * 2 if each.fixed else each.bounds for each in variables]
    lower, upper = _bounds(pairs, variables)
    lower[integer], upper[integer] = np.ceil(lower[integer] - 1e-9), np.floor(upper[integer] + 1e-9)
    return (lower + 0.0, upper + 0.0), integer


def _is_integer(variable: Any) -> bool:
    """Whether the domain is a run of whole numbers. If not, it must be an interval."""
    start, _, step = variable.domain.get_interval()
    if step == 0:
        return False
    if step == 1 and (start is None or not math.isfinite(start) or start == round(start)):
        return True
    raise InputError(
        f"the domain of {variable.name} is neither an interval nor a run of whole numbers. Write "
        "steps as a multiple of an integer variable, and other choices with binary variables."
    )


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

    def matrix(self, expressions: list[_Linear], owners: list[Any]) -> tuple[Any, Any]:
        """Give the coefficients, a row for each expression, and the constants."""
        numbers = np.array([n for row, _, _ in expressions for n in row], dtype=np.int32)
        values = np.array([value for _, row, _ in expressions for value in row], dtype=float)
        starts = np.cumsum([0, *(len(row) for row, _, _ in expressions)])
        constants = np.array([constant for _, _, constant in expressions], dtype=float)
        if not np.isfinite(values).all() or not np.isfinite(constants).all():
            finite = [all(np.isfinite([*row, constant])) for _, row, constant in expressions]
            owner = owners[finite.index(False)]
            raise InputError(f"{owner.name} has a coefficient that is not a finite number.")
        matrix = csr_array((values, numbers, starts), (len(expressions), len(self.variables)))
        if not values.all():
            matrix.eliminate_zeros()
        return matrix, constants
