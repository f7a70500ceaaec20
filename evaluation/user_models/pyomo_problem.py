"""One variant of a user's Pyomo model, as a `Problem`."""

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from evaluation.risk import Tail
from evaluation.solvers.coupling import find_coupling
from evaluation.solvers.linear_program import InfeasibleError, OutOfTimeError, UnboundedError
from evaluation.solvers.two_stage_program import Program, Recourse, joined
from evaluation.user_models.building import Declared
from evaluation.user_models.compiling import compile_model
from evaluation.user_models.row_programs import RowPrograms
from evaluation.user_models.scenario_model import ScenarioModel
from evaluation.user_models.two_stage import TwoStage
from methods import Evaluation, InputError, Outcomes, Rows, SeparableProblem, Solution
from methods.arrays import Matrix, Vector
from methods.errors import NoOptimumError, validated
from methods.problem import Decision, FirstStage, Sense, feasible_weights
from methods.users.code import check_arguments

_TRIAL_ROWS, _TRIAL_SECONDS = 5, 1.0
_SIGN = "sign"  # travels with outcomes, for a process that summarises them and has built no row
_COUPLED = (
    "the model's scenarios depend on one another: {}. List every variable that they share in "
    "first_stage, and put no probability, or sum over scenarios, in a constraint or outcome. "
    "Declare risk with `risk_weight` and `alpha`, or use the Problem protocol."
)
_APART = "solved together they give {:.6g}, but one by one {}"


class Risk(BaseModel, frozen=True, allow_inf_nan=False):
    """The parameters of a model that make its objective, and do not go to `build`."""

    risk_weight: float = Field(0.0, ge=0, le=1, description="The weight of CVaR beside the mean.")
    alpha: float = Field(0.05, gt=0, le=1, description="The share of outcomes in CVaR's tail.")


def _supplied(declared: Declared) -> int:
    """Count the arguments that `build` gets by position."""
    return 2 if isinstance(declared, TwoStage) else 1


def _check_risk_names(declared: Declared, parameters: Mapping[str, Any]) -> None:
    """Refuse a value that `build` seems to ask for, but that would go to CVaR instead."""
    for name, own in list(inspect.signature(declared.build).parameters.items())[
        _supplied(declared) :
    ]:
        if name not in Risk.model_fields:
            continue
        if own.default is own.empty or np.any(parameters.get(name, own.default) != own.default):
            raise InputError(
                f'build has a parameter "{name}", but `{name}` belongs to the CVaR in the '
                "objective and never reaches build. Rename build's parameter."
            )


@contextmanager
def _expecting_an_optimum(count: int) -> Iterator[None]:
    """Report a program on `count` rows that has none."""
    try:
        yield
    except InfeasibleError:
        raise NoOptimumError(f"no decision is feasible on all {count} rows.") from None
    except UnboundedError:
        raise NoOptimumError(
            f"the model has no optimum on these {count} rows: Unbounded. Bound its variables."
        ) from None


class PyomoProblem(SeparableProblem):
    """A `TwoStage` or `ScenarioModel` with one value for each of its parameters."""

    def __init__(self, declared: Declared, parameters: Mapping[str, Any]) -> None:
        self.declared, self.parameters = declared, parameters
        self._own = {k: v for k, v in parameters.items() if k not in Risk.model_fields}
        _check_risk_names(declared, parameters)
        check_arguments(declared.build, self._own, supplied=_supplied(declared))
        risk = {name: value for name, value in parameters.items() if name not in self._own}
        self.risk = validated(Risk, risk, "the risk")
        self._rows = RowPrograms(declared, self._own)

    def __reduce__(self) -> tuple[Any, ...]:
        return PyomoProblem, (self.declared, self.parameters)

    @property
    def sense(self) -> Sense:
        """A `ScenarioModel`'s is "min" until a row has been built, as `check` and `solve` do."""
        if isinstance(self.declared, TwoStage):
            return self.declared.sense
        return "max" if (first := self._rows.first) and first.sign > 0 else "min"

    @property
    def _sign(self) -> int:
        return 1 if self.sense == "max" else -1

    def check(self, rows: Rows) -> None:
        """Try the model briefly on a few rows, so that its mistakes show before a sweep starts.

        That those rows have no optimum is no mistake, unless they are all that there are.
        """
        some = np.unique(np.linspace(0, len(rows) - 1, _TRIAL_ROWS).astype(np.int64))
        excused = [NoOptimumError] if len(some) < len(rows) else []
        with suppress(OutOfTimeError, *excused):
            self._solve(rows.take(some, np.full(len(some), 1 / len(some))), _TRIAL_SECONDS)

    def solve(self, scenarios: Rows) -> Solution:
        return self._solve(scenarios, math.inf)

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        return self._outcomes(decision, rows, math.inf)

    def first_stage(self, rows: Rows) -> FirstStage | None:
        """Give the first stage if every row's recourse is an LP. This builds the rows."""
        if not all(self._rows.at(rows, row).has_linear_recourse for row in range(len(rows))):
            return None
        program = self._rows.at(rows, int(rows.weights.argmax()))
        count, (lower, upper) = len(program.first_stage), program.columns
        alone = np.flatnonzero(np.diff(program.matrix[:, count:].indptr) == 0)
        return FirstStage(
            program.first_stage,
            (lower[:count].copy(), upper[:count].copy()),
            program.integer[:count].copy(),
            program.matrix[alone][:, :count],
            (program.rows[0][alone], program.rows[1][alone]),
            **self.risk.model_dump(),
        )

    def _extensive_form(self, scenarios: Rows) -> Program:
        if isinstance(self.declared, ScenarioModel):
            return joined(self._programs(scenarios))
        program = compile_model(self.declared, self._own, scenarios)
        if coupling := find_coupling(program, self._programs(scenarios, program)):
            raise InputError(_COUPLED.format(coupling))
        return program

    def _solve(self, scenarios: Rows, seconds: float) -> Solution:
        program = self._extensive_form(scenarios)
        weights, risk = scenarios.weights, self.risk.model_dump()
        with _expecting_an_optimum(len(scenarios)):
            values, value = program.solve(weights, seconds=seconds, **risk)
        decision = dict(zip(program.first_stage, values.tolist(), strict=True))
        # The structure does not show everything, such as a limit that is one row's by chance.
        apart = self.summarise(decision, self._outcomes(decision, scenarios, seconds), weights)
        if apart.infeasible is not None and apart.infeasible.any():
            raise InputError(_COUPLED.format(_APART.format(value, "some are infeasible")))
        scale = float(np.abs(apart.contributions).mean())
        price = np.abs(program.outcomes.data).max(initial=0)
        if not math.isclose(apart.value, value, abs_tol=1e-4 * scale + 1e-6 * min(price, 1)):
            raise InputError(_COUPLED.format(_APART.format(value, f"{apart.value:.6g}")))
        return Solution(decision, apart.value)

    def _outcomes(self, decision: Decision, rows: Rows, seconds: float) -> Outcomes:
        programs = self._programs(rows)
        names = programs[0].first_stage
        if odd := set(names) ^ set(decision):
            raise InputError(
                "a decision must have a value for each first-stage variable and for nothing else, "
                f"whatever the scenarios, but this one differs in {min(map(str, odd))}."
            )
        fixed = tuple(float(decision[name]) for name in names)
        with _expecting_an_optimum(len(rows)):
            values, slopes = _outcomes(programs, self._sign, fixed, seconds)
        known = isinstance(self.declared, TwoStage)
        metrics = {} if known else {_SIGN: np.full(len(rows), float(self._sign))}
        return Outcomes(values, slopes, metrics)

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        infeasible = np.isnan(outcomes.values)
        if (kept := feasible_weights(weights, infeasible)) is None:
            return Evaluation(math.nan, outcomes.values, infeasible)
        sign = int(outcomes.metrics[_SIGN][0]) if _SIGN in outcomes.metrics else self._sign
        gains, risk_weight = sign * np.nan_to_num(outcomes.values), self.risk.risk_weight
        tail = Tail.of(gains, kept, self.risk.alpha)
        contributions = sign * tail.mix(risk_weight)
        metrics = {"expected_outcome": sign * tail.mean, "cvar": sign * tail.cvar}
        features = tail.features(risk_weight, outcomes.slopes)
        value = float((kept * contributions).sum())
        return Evaluation(value, contributions, infeasible, metrics, features)

    def _programs(self, rows: Rows, joint: Program | None = None) -> tuple[Program, ...]:
        programs = self._rows.of(rows)
        if any(each.first_stage != (joint or programs[0]).first_stage for each in programs):
            raise InputError("the first-stage variables must be the same whatever the scenarios.")
        return programs


@lru_cache(maxsize=8)  # a decision is often judged again under another risk
def _outcomes(
    programs: tuple[Program, ...], sign: int, decision: tuple[float, ...], seconds: float
) -> tuple[Vector, Matrix]:
    return Recourse(programs, sign).outcomes(np.array(decision), seconds)
