"""A capacity expansion problem: build plants and a battery, then run each period on its own."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import BaseModel, Field

from methods import Evaluation, InputError, Outcomes, Rows, SeparableProblem, Solution
from methods.arrays import Matrix, Vector
from methods.errors import unknown
from methods.problem import Decision, FirstStage, Sense

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RENEWABLES = "solar", "wind_onshore", "wind_offshore"
TECHNOLOGIES = *RENEWABLES, "ccgt", "ocgt", "battery"

_Factors = Annotated[str, Field(description="The column of its capacity factors; empty for none.")]
_CapacityCost = Annotated[float, Field(gt=0, description="In kEUR per MW and year.")]
_EnergyCost = Annotated[float, Field(ge=0, description="In EUR per MWh.")]


class EnergyParameters(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """The costs are illustrative."""

    load: str = Field("load", description="The column of the load.")
    solar: _Factors = "solar"
    wind_onshore: _Factors = "wind_onshore"
    wind_offshore: _Factors = "wind_offshore"
    solar_cost: _CapacityCost = 45
    wind_onshore_cost: _CapacityCost = 110
    wind_offshore_cost: _CapacityCost = 190
    ccgt_cost: _CapacityCost = 90
    ocgt_cost: _CapacityCost = 50
    battery_cost: _CapacityCost = 80
    ccgt_running_cost: _EnergyCost = 110
    ocgt_running_cost: _EnergyCost = 170
    lost_load_cost: _EnergyCost = 5000


@dataclass(frozen=True)
class Energy(SeparableProblem):
    """Minimise the cost in EUR a day. The load is divided by its mean over the history."""

    parameters: EnergyParameters

    @property
    def sense(self) -> Sense:
        return "min"

    def check(self, rows: Rows) -> None:
        if not rows.has_periods:
            raise InputError('the energy problem needs periods, such as `period="day"`.')
        for role in ("load", *RENEWABLES):
            name = getattr(self.parameters, role)
            if name not in rows.columns and (name or role == "load"):
                without = "" if role == "load" else f', or do without by `{role}=""`'
                raise InputError(
                    f"{unknown('column', name, rows.columns)} Name yours with "
                    f'`{role}="COLUMN"`{without}.'
                )
            values = self._column(rows, name)
            if role != "load" and not -1e-6 <= values.min() <= values.max() <= 1.01:
                raise InputError(
                    f'column "{name}" runs from {values.min():g} to {values.max():g}, but the '
                    "energy problem needs capacity factors from 0 to 1."
                )
        if not rows.means[rows.columns.index(self.parameters.load)] > 0:
            raise InputError(f'column "{self.parameters.load}" must have a positive mean.')

    def solve(self, scenarios: Rows) -> Solution:
        """Solve by decomposition, even on a few periods: one LP over years does not finish."""
        from evaluation.solvers.cutting_planes import minimise_by_cuts

        capacities, value = minimise_by_cuts(
            self._capacity_costs, lambda trial: self._run(trial, scenarios)[:2], scenarios.weights
        )
        return Solution(dict(zip(TECHNOLOGIES, capacities.tolist(), strict=True)), value)

    def outcomes(self, decision: Decision, rows: Rows) -> Outcomes:
        capacities = np.array([decision[name] for name in TECHNOLOGIES])
        running, slopes, lost = self._run(capacities, rows)
        costs = running + (self._capacity_costs * capacities).sum()
        return Outcomes(costs, slopes + self._capacity_costs, {"lost_load": lost})

    def first_stage(self, rows: Rows) -> FirstStage:
        none = np.zeros(len(TECHNOLOGIES))
        return FirstStage(TECHNOLOGIES, (none, none + np.inf), none.astype(bool))

    def summarise(self, decision: Decision, outcomes: Outcomes, weights: Vector) -> Evaluation:
        mean = super().summarise(decision, outcomes, weights)
        capacities = {f"{name}_capacity": decision[name] for name in TECHNOLOGIES}
        running = None if outcomes.slopes is None else outcomes.slopes - self._capacity_costs
        return replace(mean, metrics={**capacities, **mean.metrics}, features=running)

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure":
        from evaluation.figures.capacities import plot_capacities

        return plot_capacities(results, optima, title)

    @property
    def _capacity_costs(self) -> Vector:
        yearly = [getattr(self.parameters, f"{name}_cost") for name in TECHNOLOGIES]
        return 1000 / 365 * np.array(yearly)

    def _run(self, capacities: Vector, rows: Rows) -> tuple[Vector, Matrix, Vector]:
        """Give each period's running cost a day, its slopes, and its share of load lost."""
        from evaluation.problems.dispatch import dispatch

        given = self.parameters
        load = self._column(rows, given.load) / rows.means[rows.columns.index(given.load)]
        factors = np.stack([self._column(rows, getattr(given, name)) for name in RENEWABLES], -1)
        residual = load - np.einsum("ntr,r->nt", factors, capacities[:3])
        prices = given.ccgt_running_cost, given.ocgt_running_cost, given.lost_load_cost
        run = dispatch(residual, capacities[3:], prices, rows.step_hours)
        slopes = np.hstack([-np.einsum("nt,ntr->nr", run.prices, factors), run.slopes])
        days = residual.shape[1] * rows.step_hours / 24
        return run.costs / days, slopes / days, run.lost

    @staticmethod
    def _column(rows: Rows, name: str) -> Matrix:
        return rows.values[..., rows.columns.index(name)] if name else 0 * rows.values[..., 0]
