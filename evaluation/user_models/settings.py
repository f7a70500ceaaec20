"""The parameters of a Pyomo model that do not go to its `build`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from evaluation.programs.choice import SolverChoice
from evaluation.user_models.limits import declares_limits
from methods import InputError
from methods.errors import validated
from methods.user_files import check_arguments


class Risk(BaseModel, frozen=True, allow_inf_nan=False):
    """The parameters that make the objective from the outcomes."""

    risk_weight: float = Field(0.0, ge=0, le=1, description="The weight of CVaR beside the mean.")
    alpha: float = Field(0.05, gt=0, le=1, description="The share of outcomes in CVaR's tail.")


def split_parameters(
    build: Callable[..., Any], supplied: int, parameters: Mapping[str, Any]
) -> tuple[dict[str, Any], Risk, SolverChoice]:
    """Give the parameters of `build`, which gets `supplied` more by position, and the others."""
    named = dict(list(inspect.signature(build).parameters.items())[supplied:])
    for name in named.keys() & Risk.model_fields:
        default = named[name].default
        if default is inspect.Parameter.empty or np.any(parameters.get(name, default) != default):
            raise InputError(
                f'build has a parameter "{name}", but `{name}` belongs to the CVaR in the '
                "objective and never reaches build. Rename build's parameter."
            )
    if declares_limits(parameters.get("limits")):
        raise InputError("give `limits` to the ScenarioModel or TwoStage, not as a parameter.")
    own = dict(parameters)
    risk = {name: own.pop(name) for name in Risk.model_fields if name in own}
    solver = {n: own.pop(n) for n in SolverChoice.model_fields if n in own and n not in named}
    check_arguments(build, own, supplied)
    return own, validated(Risk, risk, "the risk"), validated(SolverChoice, solver, "the solver")
