"""One variant of a user's Pyomo model, as a `Problem`."""

import math
import pickle
import uuid
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import BaseModel, Field

from evaluation.risk import Tail
from evaluation.solvers.linear_program import InfeasibleError
from evaluation.solvers.two_stage_program import Program, Recourse
from evaluation.user_models.compiling import compile_model
from evaluation.user_models.two_stage import TwoStage
from methods import Evaluation, InputError, Outcomes, Rows, SeparableProblem, Solution
from methods.arrays import Matrix, Vector
from methods.errors import validated
from methods.problem import Decision, Sense, feasible_weights
from methods.users.code import check_arguments

_TRIAL_ROWS = 5
_MOST_FEATURES = 100
_COUPLED = (
    "the model's scenarios depend on one another: solved together they give {:.6g}, but one by one "
    "{}. List every variable that they share in first_stage, and put no probability, or sum over "
    "scenarios, in a constraint or outcome. Declare risk with risk_weight and alpha."
)


_compiled: WeakKeyDictionary[TwoStage, dict[str, dict[Hashable, Program]]] = WeakKeyDictionary()


class Risk(BaseModel, frozen=True, allow_inf_nan=False):
    """The parameters of a `TwoStage` that make its objective, and do not go to `build`."""

    risk_weight: float = Field(0.0, ge=0, le=1, description="The weight of CVaR beside the mean.")
    alpha: float = Field(0.05, gt=0, le=1, description="The share of outcomes in CVaR's tail.")


def _key(parameters: Mapping[str, Any]) -> str:
    """Give a cache key for the parameters. They are pickled, as `repr` abridges a large array."""
    try:
        return pickle.dumps(sorted(parameters.items())).hex()
    except (pickle.PicklingError, AttributeError, TypeError):
        return uuid.uuid4().hex


class PyomoProblem(SeparableProblem):
    """A `TwoStage` with one value for each of its parameters."""

    def __init__(self, declared: TwoStage, parameters: Mapping[str, Any]) -> None:
        self.declared, self.parameters = declared, parameters
        self._own = {k: v for k, v in parameters.items() if k not in Risk.model_fields}
        check_arguments(declared.build, self._own, supplied=2)
        risk = {name: value for name, value in parameters.items() if name not in self._own}
        self.risk = validated(Risk, risk, "the risk")
        # Pyomo builds a row once, for all variants that differ only in their risk.
        self._compiled = _compiled.setdefault(declared, {}).setdefault(_key(self._own), {})

    def __reduce__(self) -> tuple[Any, ...]:
        return PyomoProblem, (self.declared, self.parameters)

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
        program = compile_model(self.declared, self._own, scenarios)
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

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        programs = tuple(self._program(rows, row) for row in range(len(rows)))
        if any(each.first_stage != tuple(decision) for each in programs):
            raise InputError("the first-stage variables must be the same whatever the scenarios.")
        values, slopes = _outcomes(programs, self._sign, tuple(decision.values()))
        return Outcomes(values, slopes[:, :_MOST_FEATURES])

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        infeasible = np.isnan(outcomes.values)
        if (kept := feasible_weights(weights, infeasible)) is None:
            return Evaluation(math.nan, outcomes.values, infeasible)
        gains, risk_weight = self._sign * np.nan_to_num(outcomes.values), self.risk.risk_weight
        tail = Tail.of(gains, kept, self.risk.alpha)
        contributions = self._sign * tail.mix(risk_weight)
        metrics = {"expected_outcome": self._sign * tail.mean, "cvar": self._sign * tail.cvar}
        features = tail.features(risk_weight, outcomes.slopes)
        value = float((kept * contributions).sum())
        return Evaluation(value, contributions, infeasible, metrics, features)

    def _program(self, rows: Rows, row: int) -> Program:
        key = rows.columns, rows.values[row].tobytes()
        if key not in self._compiled:
            alone = rows.take(np.array([row]), np.ones(1))
            self._compiled[key] = compile_model(self.declared, self._own, alone)
        return self._compiled[key]


@lru_cache(maxsize=8)  # a decision is often judged again under another risk
def _outcomes(
    programs: tuple[Program, ...], sign: int, decision: tuple[float, ...]
) -> tuple[Vector, Matrix]:
    return _recourse(programs, sign).outcomes(np.array(decision))


_recourse = lru_cache(maxsize=16)(Recourse)
