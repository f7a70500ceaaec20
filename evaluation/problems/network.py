"""The capacity expansion of the PyPSA network that the periods were cut from."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, field_validator

from evaluation.networks.building import MODEL_OPTIONS
from methods import ChronologicalProblem, Evaluation, Rows, Scenarios, Solution
from methods.problem import Decision, Sense
from methods.search.study import Judgement, Study, Traits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from evaluation.networks.full_horizon import FullHorizon

_MOST_SPANS = 2  # one to select from, and one to judge on


class NetworkParameters(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    lost_load_cost: Annotated[float, Field(gt=0)] | None = Field(
        None, description="The price of a MWh that is not served. Unset, it is infeasible."
    )
    extra_functionality: Callable[[Any, Any], object] | None = Field(
        None, description="Your function that adds constraints, as for PyPSA's optimize."
    )
    transmission_losses: bool | int | dict[str, Any] = Field(
        False, description="The losses of lines, as for PyPSA's optimize."
    )
    model_options: dict[str, Any] = Field(
        {}, description="Other keywords of PyPSA's optimize that shape the model."
    )

    @field_validator("model_options")
    @classmethod
    def _shape_the_model(cls, options: dict[str, Any]) -> dict[str, Any]:
        if unknown := options.keys() - set(MODEL_OPTIONS):
            raise ValueError(f"{min(unknown)} is none of {', '.join(MODEL_OPTIONS)}")
        return options

    @property
    def options(self) -> dict[str, Any]:
        """All the keywords for PyPSA's model."""
        losses = self.transmission_losses
        return ({"transmission_losses": losses} if losses else {}) | self.model_options

    @property
    def functions(self) -> list[Callable[[Any, Any], object]]:
        return [self.extra_functionality] if self.extra_functionality else []


class NetworkProblem(ChronologicalProblem):
    """Minimise the network's capital and running costs. The decision is its capacities."""

    def __init__(self, parameters: NetworkParameters) -> None:
        self.parameters = parameters
        self._horizons: dict[tuple[Any, ...], FullHorizon] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkProblem, (self.parameters,)

    @property
    def sense(self) -> Sense:
        return "min"

    def check(self, rows: Rows) -> None:
        self._horizon(rows)

    def solve(self, scenarios: Scenarios) -> Solution:
        horizon = self._horizon(scenarios.history)
        horizon.check(scenarios)
        solution = horizon.solve(scenarios, cut_out=horizon.is_plain)
        return Solution(solution.decision, solution.value)

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        return self._horizon(rows).evaluate(decision, rows)

    def optimum(self, rows: Rows) -> Solution:
        return self._horizon(rows).optimum()

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure":
        from evaluation.figures.network import plot_network

        return plot_network(results, optima, title)

    def study_sequence(self, rows: Rows) -> Study:
        return _NetworkStudy(self._horizon(rows), rows)

    def _horizon(self, rows: Rows) -> "FullHorizon":
        from evaluation.networks.full_horizon import FullHorizon
        from evaluation.networks.source import source_of

        key = source_of(rows).token, rows.values.shape[1], str(rows.labels[0]), len(rows)
        if key not in self._horizons:
            kept = list(self._horizons.items())[1 - _MOST_SPANS :]
            given = self.parameters
            built = FullHorizon(rows, given.lost_load_cost, given.options, given.functions)
            self._horizons = dict(kept) | {key: built}
        return self._horizons[key]


class _NetworkStudy:
    """Starts each LP from the basis of a like one, which changes only how ties fall."""

    has_slopes = True

    def __init__(self, horizon: "FullHorizon", rows: Rows) -> None:
        self._horizon, self._rows = horizon, rows
        self._best: Judgement | None = None
        self._cut_out: bool | None = None
        self._penalty_suffices = False
        self._last_apart: dict[bytes, Any] = {}

    def solve(self, scenarios: Scenarios, like: Solution | None) -> Solution:
        """Solve without PyPSA, which is slow to build, if that gave the same on the first set."""
        if self._cut_out is None:
            self._horizon.check(scenarios)
            self._cut_out = self._horizon.can_cut_out(scenarios)
        return self._horizon.solve(scenarios, like, cut_out=self._cut_out)

    def judge(self, solution: Solution) -> Judgement:
        best = self._best
        judged = self._horizon.judge(solution, self._rows, best and best.details.basis)
        # Confirming takes a solve from scratch, so it ends once the penalty has met all load.
        self._penalty_suffices |= not np.any(judged.evaluation.infeasible)
        if not self._penalty_suffices:
            judged = self._horizon.confirm(judged, self._rows)
        if judged.cost < (best.cost if best else math.inf):
            self._best = judged
        return judged

    def traits(self, judged: Judgement) -> Traits | None:
        return self._horizon.traits(judged, self._last_apart)
