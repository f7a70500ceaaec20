"""The capacity expansion of the PyPSA network that the periods were cut from."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, Field

from methods import (
    ChronologicalProblem,
    Evaluation,
    InputError,
    NoOptimumError,
    Rows,
    Scenarios,
    Solution,
)
from methods.problem import Decision, Sense
from methods.search.study import Judgement, Study, Traits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from evaluation.networks.true_sequence import TrueSequence

_MOST_SPANS = 2  # one to select from, and one to judge on


class NetworkParameters(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    lost_load_cost: Annotated[float, Field(gt=0)] | None = Field(
        None, description="The price of a MWh that is not served. Unset, it is infeasible."
    )
    extra_functionality: Callable[[Any, Any], object] | None = Field(
        None, description="Your function that adds constraints, as for PyPSA's optimize."
    )


class NetworkProblem(ChronologicalProblem):
    """Minimise the network's capital and running costs. The decision is its capacities."""

    def __init__(self, parameters: NetworkParameters) -> None:
        self.parameters = parameters
        self._sequences: dict[tuple[Any, ...], TrueSequence] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return NetworkProblem, (self.parameters,)

    @property
    def sense(self) -> Sense:
        return "min"

    def check(self, rows: Rows) -> None:
        self._sequence(rows)

    def solve(self, scenarios: Scenarios) -> Solution:
        solution = self._sequence(scenarios.history).solve(scenarios)
        return Solution(solution.decision, solution.value)

    def evaluate(self, decision: Decision, rows: Rows) -> Evaluation:
        return self._sequence(rows).judge(Solution(decision, 0), rows).evaluation

    def optimum(self, rows: Rows) -> Solution:
        return self._sequence(rows).optimum()

    def plot(self, results: "pd.DataFrame", optima: "pd.DataFrame", title: str) -> "Figure":
        from evaluation.figures.network import plot_network

        return plot_network(results, optima, title)

    def study_sequence(self, rows: Rows) -> Study:
        return _NetworkStudy(self._sequence(rows), rows)

    def _sequence(self, rows: Rows) -> "TrueSequence":
        from evaluation.networks.source import source_of
        from evaluation.networks.true_sequence import TrueSequence

        key = source_of(rows).checksum, rows.values.shape[1], str(rows.labels[0]), len(rows)
        if key not in self._sequences:
            kept = list(self._sequences.items())[1 - _MOST_SPANS :]
            self._sequences = dict(kept) | {key: TrueSequence(rows, **dict(self.parameters))}
        return self._sequences[key]


class _NetworkStudy:
    """Starts each LP from the basis of a like one, which changes only how ties fall."""

    has_slopes = True

    def __init__(self, sequence: "TrueSequence", rows: Rows) -> None:
        self._sequence, self._rows = sequence, rows
        self._best: Judgement | None = None
        self._cut_out: bool | None = True if sequence.is_plain else None
        self._last_apart: dict[bytes, Any] = {}

    def solve(self, scenarios: Scenarios, like: Solution | None) -> Solution:
        """Solve without PyPSA, which is slow to build, if that gave the same on the first set."""
        sequence = self._sequence
        if self._cut_out is not None:
            return sequence.solve(scenarios, like, cut_out=self._cut_out)
        built, self._cut_out = sequence.solve(scenarios), False
        with suppress(InputError, NoOptimumError):
            self._cut_out = math.isclose(
                sequence.solve(scenarios, cut_out=True).value, built.value, rel_tol=1e-7
            )
        return built

    def judge(self, solution: Solution) -> Judgement:
        best = self._best
        judged = self._sequence.judge(solution, self._rows, best and best.details.basis)
        if judged.cost < (best.cost if best else math.inf):
            self._best = judged
        return judged

    def traits(self, judged: Judgement) -> Traits | None:
        return self._sequence.traits(judged, self._last_apart)
