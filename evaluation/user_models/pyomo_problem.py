"""One variant of a user's Pyomo model, as a `Problem`."""

import math
import pickle
import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import BaseModel, Field

from evaluation.risk import Tail
from evaluation.solvers.linear_program import InfeasibleError
from evaluation.solvers.two_stage_program import Program, Recourse
from evaluation.user_models.compiling import compile_model
from evaluation.user_models.two_stage import TwoStage
from methods import Evaluation, InputError, Problem, Rows, Solution
from methods.arrays import Matrix, Vector
from methods.errors import validated
from methods.problem import Decision, Sense
from methods.user_code import check_arguments

_TRIAL_ROWS = 5
_MOST_FEATURES = 100
_COUPLED = (
    "the model's scenarios depend on one another: solved together they give {:.6g}, but one by one "
    "{}. List every variable that they share in first_stage, and put no probability, or sum over "
    "scenarios, in a constraint or outcome. Declare risk with risk_weight and alpha."
)


_compiled: WeakKeyDictionary[TwoStage, dict[str, dict[Hashable, Program]]] = WeakKeyDictionary()


class Risk(BaseModel, frozen=True, allow_inf_nan=False):
    risk_weight: Annotated[float, Field(ge=0, le=1)] = 0.0
    alpha: Annotated[float, Field(gt=0, le=1)] = 0.05


def variant_of(declared: TwoStage, parameters: Mapping[str, Any]) -> Problem:
    """Variants that differ only in their risk share the compiled rows."""
    own = {name: value for name, value in parameters.items() if name not in Risk.model_fields}
    risk = {name: value for name, value in parameters.items() if name not in own}
    check_arguments(declared.build, own, supplied=2)
    compiled = _compiled.setdefault(declared, {}).setdefault(_key(own), {})
    return PyomoProblem(declared, own, validated(Risk, risk, "the risk"), compiled)


def _key(parameters: Mapping[str, Any]) -> str:
    """Not their text, which abridges a large array."""
    try:
        return pickle.dumps(sorted(parameters.items())).hex()
    except (pickle.PicklingError, AttributeError, TypeError):
        return uuid.uuid4().hex


@dataclass(frozen=True, eq=False)
class PyomoProblem(Problem):
    declared: TwoStage
    parameters: Mapping[str, Any]
    risk: Risk
    compiled: dict[Hashable, Program]
    """The program of each row met so far. Pyomo builds a row once; after that only HiGHS works."""

    @property
    def sense(self) -> Sense:
        return self.declared.sense

    @property
    def _sign(self) -> int:
        return 1 if self.sense == "max" else -1

    def check(self, rows: Rows) -> None:
        """Try the model on a few rows, so that its mistakes show before a sweep starts."""
        some = np.unique(np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(np.int64))
        self.solve(rows.take(some, np.full(len(some), 1 / len(some))))

    def solve(self, scenarios: Rows) -> Solution:
        program = compile_model(self.declared, self.parameters, scenarios)
        try:
            values, value = program.solve(self._sign, scenarios.weights, **self.risk.model_dump())
        except InfeasibleError:
            raise InputError(f"no decision is feasible on all {len(scenarios)} rows.") from None
        decision = dict(zip(program.first_stage, values.tolist(), strict=True))
        apart = self.evaluate(decision, scenarios)
        if apart.infeasible is not None and apart.infeasible.any():
            raise InputError(_COUPLED.format(value, "some are infeasible"))
        scale = float(np.abs(apart.contributions).mean())
        if not math.isclose(apart.value, value, abs_tol=1e-4 * scale + 1e-6):
            raise InputError(_COUPLED.format(value, f"{apart.value:.6g}"))
        return Solution(decision, apart.value)

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        programs = tuple(self._program(rows, row) for row in range(len(rows)))
        if any(each.first_stage != tuple(decision) for each in programs):
            raise InputError("the first-stage variables must be the same whatever the scenarios.")
        outcomes, slopes = _outcomes(programs, self._sign, tuple(decision.values()))
        infeasible = np.isnan(outcomes)
        weights = np.where(infeasible, 0, rows.weights)
        if not weights.any():
            return Evaluation(math.nan, outcomes, infeasible)

        weights, gains = weights / weights.sum(), self._sign * np.nan_to_num(outcomes)
        tail, risk_weight = Tail.of(gains, weights, self.risk.alpha), self.risk.risk_weight
        contributions = self._sign * tail.mix(risk_weight)
        metrics = {"expected_outcome": self._sign * tail.mean, "cvar": self._sign * tail.cvar}
        features = tail.features(risk_weight, slopes[:, :_MOST_FEATURES])
        value = float((weights * contributions).sum())
        return Evaluation(value, contributions, infeasible, metrics, features)

    def _program(self, rows: Rows, row: int) -> Program:
        key = rows.columns, rows.values[row].tobytes()
        if key not in self.compiled:
            alone = rows.take(np.array([row]), np.ones(1))
            self.compiled[key] = compile_model(self.declared, self.parameters, alone)
        return self.compiled[key]


@lru_cache(maxsize=8)  # a decision is often judged again under other weights or another risk
def _outcomes(
    programs: tuple[Program, ...], sign: int, decision: tuple[float, ...]
) -> tuple[Vector, Matrix]:
    return _recourse(programs, sign).outcomes(np.array(decision))


_recourse = lru_cache(maxsize=16)(Recourse)
