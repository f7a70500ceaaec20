"""How a user declares a two-stage Pyomo model."""

from collections.abc import Callable, Sequence
from typing import Any

from evaluation.user_models.limits import Limit, take_limits
from methods import InputError
from methods.problem import Sense
from methods.user_files import defaults_of


class TwoStage:
    """A Pyomo model of several scenarios, which share only their first-stage variables.

    Args:
        build: `build(scenarios, probabilities, **parameters)` returns a `ConcreteModel` with no
            objective. `scenarios` is a DataFrame with the data's columns, indexed from 0.
        first_stage: The names of the variables that are decided before the scenario is known.
        outcome: The name of an expression or variable, indexed like `scenarios`, that holds each
            scenario's whole profit or cost, the first stage included.
        sense: "max" or "min".
        limits: Any `ChanceLimit` and `CVaRLimit` that the decision must keep.
        **parameters: `risk_weight` W and `alpha` make the objective (1 − W)·mean + W·CVaR over the
            worst `alpha` of the outcomes. `build`'s own parameters need other names. `solver`,
            `solver_options`, `mip_gap` and `solve_time_limit` are as in `load_problem`, unless
            `build` has such a parameter. The others go to `build`. A list makes variants.

    Example:
        >>> import pyomo.environ as pyo
        >>> from evaluation import load_problem
        >>> from methods import Rows
        >>> def build(scenarios, probabilities, price=3):
        ...     m, need = pyo.ConcreteModel(), scenarios.iloc[:, 0]
        ...     m.own = pyo.Var(bounds=(0, None))
        ...     m.hire = pyo.Var(need.index, bounds=(0, None))
        ...     m.met = pyo.Constraint(need.index, rule=lambda m, s: m.own + m.hire[s] >= need[s])
        ...     m.cost = pyo.Expression(need.index, rule=lambda m, s: m.own + price * m.hire[s])
        ...     return m
        >>> model = TwoStage(build, first_stage="own", outcome="cost", sense="min")
        >>> (problem,) = load_problem(model)
        >>> problem.optimum(Rows.of([[1], [2], [4], [9]])).decision
        {'own': 4.0}
    """

    def __init__(
        self,
        build: Callable[..., Any],
        *,
        first_stage: str | Sequence[str],
        outcome: str,
        sense: Sense,
        limits: Sequence[Limit] | None = None,
        **parameters: Any,
    ) -> None:
        if sense not in ("min", "max"):
            raise InputError(f'sense must be "min" or "max", not {sense!r}.')
        self.build, self.outcome, self.sense = build, outcome, sense
        self.first_stage = (first_stage,) if isinstance(first_stage, str) else tuple(first_stage)
        self.limits, others = take_limits(build, limits)
        self.parameters = defaults_of(build) | others | parameters
