"""How a user declares a Pyomo model of one scenario."""

from collections.abc import Callable, Sequence
from typing import Any

from evaluation.user_models.limits import Limit, take_limits
from methods import InputError
from methods.user_files import defaults_of


class ScenarioModel:
    """A two-stage model, written as the ordinary Pyomo model of a single scenario.

    Args:
        build: `build(row, **parameters)` returns a `ConcreteModel` with one objective, which gives
            the sense and is the scenario's whole profit or cost. `row` is a Series whose `name` is
            the row's label. A period is a DataFrame of steps from 0, with `attrs["label"]`.
        first_stage: The names of what is decided before the scenario is known: variables, single
            members such as "x[1]", or blocks. By default, the variables of mpi-sppy's root node.
        limits: Any `ChanceLimit` and `CVaRLimit` that the decision must keep.
        **parameters: As for `TwoStage`.

    Example:
        >>> import pyomo.environ as pyo
        >>> from evaluation import load_problem
        >>> from methods import Rows
        >>> def build(row, price=3):
        ...     m = pyo.ConcreteModel()
        ...     m.own, m.hire = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        ...     m.met = pyo.Constraint(expr=m.own + m.hire >= row.iloc[0])
        ...     m.cost = pyo.Objective(expr=m.own + price * m.hire)
        ...     return m
        >>> (problem,) = load_problem(ScenarioModel(build, first_stage=["own"]))
        >>> problem.optimum(Rows.of([[1], [2], [4], [9]])).decision
        {'own': 4.0}
    """

    def __init__(
        self,
        build: Callable[..., Any],
        first_stage: str | Sequence[str] | None = None,
        *,
        limits: Sequence[Limit] | None = None,
        **parameters: Any,
    ) -> None:
        if not callable(build):
            raise InputError(
                f"{type(self).__name__} takes a function that builds a row's model, not a "
                f"{type(build).__name__}."
            )
        names = (first_stage,) if isinstance(first_stage, str) else first_stage
        self.build, self.first_stage = build, None if names is None else tuple(names)
        self.limits, others = take_limits(build, limits)
        self.parameters = defaults_of(build) | others | parameters
