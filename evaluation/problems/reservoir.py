"""A multi-stage problem: each month, release stored water or burn ever dearer fuel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import BaseModel, Field, NonNegativeFloat, field_validator, model_validator

from methods import InputError, Rows
from methods.arrays import Matrix, Vector
from methods.problem import Decision, Move, Sense, StagedProblem, check_tree, state_values

if TYPE_CHECKING:
    from evaluation.programs.extensive_form import StochasticProgram
    from methods.tree import Tree

# The four subsystems' demand, summed, in the Brazilian example of MSPPy (Lingquan Ding, BSD-3).
_DEMAND = 74.5, 75.8, 76.4, 75.1, 73.8, 73.3, 73.3, 74.3, 74.8, 75.3, 75.1, 74.1
_STATE = "stored"
_TIE_BREAK = 1e-8  # of the dearest tier's cost


class ReservoirParameters(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """In GW and months. The defaults are the Brazilian system's, taken as one reservoir."""

    store: float = Field(284.9, ge=0, description="What the reservoir holds, in GW-months.")
    release: float = Field(76.0, ge=0, description="The greatest release, in GW.")
    demand: tuple[NonNegativeFloat, ...] = Field(
        _DEMAND, description="The GW to be met: one number, or a tuple of twelve from January on."
    )
    tier_sizes: tuple[NonNegativeFloat, ...] = Field(
        (5, 3, 3, 2, 4, 4, 100), description="The GW that each tier of fuel can supply."
    )
    tier_costs: tuple[NonNegativeFloat, ...] = Field(
        (30, 100, 200, 600, 1150, 2500, 5500), description="What a GW-month of each tier costs."
    )
    water_worth: float = Field(100, ge=0, description="The worth of a GW-month left at the end.")

    @field_validator("demand", "tier_sizes", "tier_costs", mode="before")
    @classmethod
    def _as_tuple(cls, given: Any) -> Any:
        return given if isinstance(given, list | tuple | np.ndarray) else (given,)

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        nested = "A list makes variants, so write one series as [[1, 2, ...]]."
        if len(self.demand) not in (1, 12):
            raise ValueError(f"demand must be one number or twelve, not {len(self.demand)}.")
        if len(self.tier_sizes) != len(self.tier_costs) or not self.tier_sizes:
            raise ValueError(
                f"tier_sizes and tier_costs must have a number for each tier, but have "
                f"{len(self.tier_sizes)} and {len(self.tier_costs)}. {nested}"
            )
        if sum(self.tier_sizes) < max(self.demand):
            raise ValueError(
                f"the tiers supply {sum(self.tier_sizes):g} GW, which leaves a demand of "
                f"{max(self.demand):g} unmet in a drought. Add a large tier for the deficit."
            )
        return self


@dataclass(frozen=True)
class Reservoir(StagedProblem):
    """Minimise the cost of what water does not supply. The columns are inflows in MW-months.

    A month's inflow is known before its release, and spilling is free.
    """

    parameters: ReservoirParameters

    @property
    def sense(self) -> Sense:
        return "min"

    def check(self, rows: Rows) -> None:
        _inflows(rows.by_step, rows.labels)
        days = () if rows.times is None else (rows.times[1:] - rows.times[:-1]).days
        if rows.times is None or (len(days) and not 28 <= np.median(days) <= 31):
            raise InputError("the reservoir problem needs one row a month, each with its date.")

    def initial_state(self, rows: Rows) -> Decision:
        return {_STATE: self.parameters.store / 2}

    def final_value(self, state: Decision) -> float:
        return -self.parameters.water_worth * float(state_values(state, [_STATE])[0])

    def move(self, tree: "Tree", state: Decision) -> Move:
        """Solve on `tree`. Of equally good moves, take the one that keeps the most water."""
        from evaluation.programs.extensive_form import over_tree
        from methods.lp.highs import minimise

        check_tree(tree)
        given, (stored,) = self.parameters, state_values(state, [_STATE])
        if not 0 <= stored <= given.store:
            raise InputError(f"the reservoir holds from 0 to {given.store:g}, not {stored:g}.")
        inflows, demand = _inflows(tree.values, tree.labels), self._demand(tree)
        least = np.column_stack([np.full(len(tree), -np.inf), demand]).ravel()
        sides = least, np.column_stack([inflows, demand]).ravel()
        worth = -given.water_worth * tree.probabilities * (tree.stages == tree.stages[-1])
        worth[0] -= (thrift := _TIE_BREAK * max(*given.tier_costs, 100))
        whole = over_tree(
            [self._month()] * len(tree), tree.parents, np.array([stored]), worth[:, None]
        )
        program = whole.with_objective(np.append(tree.probabilities, 1)).but(row_bounds=sides)
        plan = minimise(program).values.clip(*program.variable_bounds)
        kept, fuel = float(plan[1]), plan[3 : len(whole.first_stage)]
        expected = float(program.costs @ plan) + thrift * kept
        return Move({_STATE: kept}, float(fuel @ given.tier_costs), expected)

    def _month(self) -> "StochasticProgram":
        """Return a node's program. Its rows balance water and power, and have no sides yet."""
        from scipy.sparse import csr_array

        from evaluation.programs.extensive_form import Names, StochasticProgram

        given, tiers = (
            self.parameters,
            [f"tier {n}" for n in range(len(self.parameters.tier_sizes))],
        )
        names = Names(["water", "power"], [_STATE, "kept", "released", *tiers], ["fuel"])
        upper = np.array([given.store, given.store, given.release, *given.tier_sizes])
        matrix = np.zeros((2, len(upper)))
        matrix[0, :3], matrix[1, 2:] = (-1, 1, 1), 1
        return StochasticProgram(
            0 * upper,
            (0 * upper, upper),
            csr_array(matrix),
            (np.zeros(2), np.zeros(2)),
            first_stage=(_STATE, "kept"),
            outcomes=csr_array([[0.0, 0, 0, *given.tier_costs]]),
            constants=np.zeros(1),
            names=lambda: names,
            sign=-1,
        )

    def _demand(self, tree: "Tree") -> Vector:
        demand = np.array(self.parameters.demand)
        if len(demand) == 1:
            return np.repeat(demand, len(tree))
        if tree.times is None:
            raise InputError(
                "the reservoir's demand goes by the month, but the tree has no times. Give the "
                "rows their dates, or set `demand` to one number."
            )
        return demand[tree.times.month.to_numpy()[tree.stages] - 1]


def _inflows(values: Matrix, labels: Any) -> Vector:
    """Each row's inflow in GW-months, from `values` as (rows, steps, columns)."""
    if values.shape[1] != 1:
        raise InputError("the reservoir problem takes one row a month, not periods.")
    inflows = values.sum(axis=(1, 2)) / 1000
    if not (sound := inflows >= 0).all():
        row = int(sound.argmin())
        raise InputError(
            f"the reservoir problem sums the columns as inflows, but those of {labels[row]} come "
            f"to {1000 * inflows[row]:g}."
        )
    return inflows
