"""How a user declares a two-stage Pyomo model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import BaseModel, Field

from evaluation.own_model.signature import check_arguments, defaults_of
from methods import InputError, Problem
from methods.errors import validated
from methods.problem import Sense


class Risk(BaseModel, frozen=True, allow_inf_nan=False):
    risk_weight: Annotated[float, Field(ge=0, le=1)] = 0.0
    alpha: Annotated[float, Field(gt=0, le=1)] = 0.05


class TwoStage:
    """A linear or mixed-integer model whose scenarios share only their first-stage variables.

    Args:
        build: `build(scenarios, probabilities, **parameters)` returns a `ConcreteModel` with no
            objective. `scenarios` is a DataFrame with the data's columns, indexed from 0.
        first_stage: The names of the variables that are decided before the scenario is known.
        outcome: The name of an expression or variable, indexed like `scenarios`, that holds each
            scenario's whole profit or cost, the first stage included.
        sense: "max" or "min".
        **parameters: `risk_weight` W and `alpha` make the objective (1 − W)·mean + W·CVaR over the
            worst `alpha` of the outcomes. The others go to `build`. A list makes variants.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        *,
        first_stage: str | Sequence[str],
        outcome: str,
        sense: Sense,
        **parameters: Any,
    ) -> None:
        if sense not in ("min", "max"):
            raise InputError(f'sense must be "min" or "max", not {sense!r}.')
        self.build, self.outcome, self.sense = build, outcome, sense
        self.first_stage = (first_stage,) if isinstance(first_stage, str) else tuple(first_stage)
        self.parameters = defaults_of(build) | parameters
        self._compiled: dict[str, dict[Hashable, Any]] = {}

    def variant(self, parameters: Mapping[str, Any]) -> Problem:
        from evaluation.own_model.pyomo_problem import PyomoProblem

        own = {name: value for name, value in parameters.items() if name not in Risk.model_fields}
        risk = {name: value for name, value in parameters.items() if name not in own}
        check_arguments(self.build, own, supplied=2)
        # Variants that differ only in their risk share the compiled rows.
        compiled = self._compiled.setdefault(repr(sorted(own.items())), {})
        return PyomoProblem(self, own, validated(Risk, risk, "the risk"), compiled)
