"""A network's model on a span of time: solved on scenarios, and judged on the true sequence."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evaluation.networks.condensed import Basis, Condensed
from evaluation.networks.dispatch import Dispatch, Prices, Run
from evaluation.networks.linking import link
from evaluation.networks.program import NetworkProgram, places
from evaluation.networks.source import quietly, source_of
from evaluation.networks.timeline import Timeline
from evaluation.solvers.linear_program import (
    InfeasibleError,
    Optimum,
    expecting_an_optimum,
    minimise,
)
from methods import Evaluation, InputError, Rows, Scenarios, Solution
from methods.arrays import Indices, Matrix, Vector
from methods.problem import Decision
from methods.search.highs import Bounds
from methods.search.study import Judgement, Traits

Extra = Callable[[Any, Any], object] | None
_NOMINAL = "-p_nom", "-s_nom", "-e_nom"
LEVEL_POINTS = 12
_MANY_ROWS = 10_000  # from which an interior point method beats the simplex on these models


@dataclass(frozen=True)
class PricedSolution(Solution):
    """A solution with what a search needs of it."""

    prices: Prices | None = None
    basis: Basis | None = None


class TrueSequence:
    """The model of a network on the span of some rows, which PyPSA builds once."""

    def __init__(
        self, rows: Rows, lost_load_cost: float | None, extra_functionality: Extra
    ) -> None:
        self._source, self._extra = source_of(rows), extra_functionality
        self._is_priced = lost_load_cost is not None
        self.weightings = self._source.weightings(self._source.span(rows))
        network = self._built(self.weightings)
        is_even = not np.ptp(self.weightings.to_numpy(), axis=0).any()
        self.is_plain = is_even and not self._extra
        self.names, self.carriers, self._columns = find_capacities(network)
        with quietly():
            self._dispatch = Dispatch(network, self._columns, lost_load_cost)
        self.program = self._dispatch.program
        whole = Timeline.of(Scenarios.whole(rows))
        self._begins, self._periods = whole.begins, whole.chosen.reshape(len(rows), -1)
        timeless = np.flatnonzero(self.program.column_times < 0)
        self._among_timeless = np.searchsorted(timeless, self._columns)

    def solve(
        self, scenarios: Scenarios, like: Any = None, *, cut_out: bool = False
    ) -> PricedSolution:
        """Give the best capacities for the scenarios, with their storage linked.

        Their model is cut out of the whole one if that is surely what PyPSA would build, or if
        `cut_out` is set. `like` is the solution for similar scenarios.
        """
        timeline = Timeline.of(scenarios)
        if cut_out or self.is_plain:
            program = self.program.on(timeline.chosen, np.bincount(timeline.played_by))
            columns = np.flatnonzero(program.column_times < 0)[self._among_timeless]
        else:
            network = self._built(timeline.weightings(self.weightings))
            program = NetworkProgram.of(network, network.model.matrices)
            columns = find_capacities(network)[2]
        linking = link(program, timeline)
        with _solving_on(f"these {len(scenarios)} periods"):
            best = Condensed(program, linking).minimise(like and like.basis)
        stored = best.duals[program.storage.balances].sum(axis=1) / len(timeline.played_by)
        sums = {
            name: best.duals[program.sums & (program.row_names == name)]
            for name in set(program.row_names[program.sums])
        }
        decision = self._decision(best.values[columns])
        return PricedSolution(decision, best.cost, prices=Prices(stored, sums), basis=best.basis)

    def optimum(self) -> Solution:
        """Give the best capacities for the true sequence."""
        whole: Any = self._dispatch if self._is_priced else self.program
        with _solving_on("all its snapshots"):
            best = _minimise(whole.costs, whole.columns, whole.matrix, self.program.rows)
        return Solution(
            self._decision(best.values[self._columns]), float(whole.costs @ best.values)
        )

    def judge(self, solution: Solution, rows: Rows, start: Any = None) -> Judgement:
        """Run the true sequence. Without a price, unmet load makes a decision infeasible."""
        try:
            run = self._dispatch.run(self._capacities(solution.decision), start)
        except InfeasibleError:
            nowhere = Evaluation(np.nan, np.zeros(len(rows)), np.ones(len(rows), dtype=bool))
            return Judgement(solution, nowhere, np.inf)
        starts = np.append(0, self._periods[1:, 0])
        value = run.capital_cost + float(run.running_costs.sum())
        costs = np.add.reduceat(run.running_costs, starts) * len(rows)
        is_unmet = (np.add.reduceat(run.unmet, starts) > 0) & (not self._is_priced)
        contributions, metrics = (
            costs + value - rows.weights @ costs,
            self._metrics(solution.decision, run),
        )
        return Judgement(
            solution, Evaluation(value, contributions, is_unmet, metrics), value, run.slopes, run
        )

    def traits(self, judged: Judgement, last: dict[bytes, Any]) -> Traits | None:
        """Give the periods' traits at a solution's capacities and prices."""
        solution: Any = judged.solution
        if judged.details is None:
            return None
        at = self._capacities(solution.decision), judged.details.levels, solution.prices
        try:
            by_snapshot = self._dispatch.run_apart(*at, self._begins, last)
        except ArithmeticError:  # as when a store cannot end some period as it began
            return None
        return Traits(*(each[self._periods].sum(axis=1) for each in vars(by_snapshot).values()))

    def _metrics(self, decision: Decision, run: Run) -> dict[str, float]:
        built = pd.Series(self._capacities(decision)).groupby(self.carriers, sort=False).sum()
        metrics = {f"{carrier}_capacity": size for carrier, size in built.items()}
        metrics["lost_load"] = run.lost_share
        stored: Matrix = run.levels.sum(axis=0)
        for part, some in enumerate(
            np.array_split(stored, LEVEL_POINTS) if len(run.levels) else ()
        ):
            metrics[f"level_{part + 1:02}"] = float(some.mean()) if len(some) else 0.0
        return metrics

    def _decision(self, values: Vector) -> Decision:
        return dict(zip(self.names, (values + 0.0).tolist(), strict=True))

    def _capacities(self, decision: Decision) -> Vector:
        if odd := set(decision) ^ set(self.names):
            raise InputError(
                "a decision must give each extendable capacity of the network and nothing else, "
                f'but this one differs in "{min(odd)}".'
            )
        return np.array([decision[name] for name in self.names], dtype=float)

    def _built(self, weightings: pd.DataFrame) -> Any:
        network = self._source.network_on(weightings)
        with quietly():
            try:
                network.consistency_check(strict=["unknown_buses"])
                model = network.optimize.create_model(
                    include_objective_constant=False, consistency_check=False
                )
            except (ValueError, KeyError) as error:
                raise InputError(f"PyPSA cannot build the network's model: {error}") from None
            if self._extra:
                self._extra(network, network.snapshots)
        if model.type != "LP" or len(model.variables.sos):
            raise InputError(
                "to judge a network, its model must be an LP, but this one has modular capacities, "
                "quadratic costs or other such parts. reduce_network takes it with a method that "
                "needs no problem, such as fast-forward."
            )
        return network


def _minimise(costs: Vector, columns: Bounds, matrix: Any, rows: Bounds) -> Optimum:
    options = {"solver": "ipx"} if matrix.shape[0] > _MANY_ROWS else {}
    return minimise(costs, columns, matrix, rows, presolve=True, options=options)


def find_capacities(network: Any) -> tuple[list[str], list[str], Indices]:
    """Give the extendable components' names, such as Generator/wind, carriers and columns."""
    model, names, carriers, labels = network.model, [], [], [np.zeros(0, dtype=np.int64)]
    for family, variable in model.variables.items():
        kind = family.partition("-")[0]
        if family.endswith(_NOMINAL) and kind in network.all_components:
            own, static = variable.labels.to_series(), network.components[kind].static
            own = own[own >= 0]
            names += [f"{kind}/{name}" for name in own.index]
            carriers += [f"{kind}/{static['carrier'].get(name) or name}" for name in own.index]
            labels.append(own.to_numpy())
    return names, carriers, places(model.variables.label_index.vlabels, np.concatenate(labels))


def _solving_on(where: str) -> AbstractContextManager[None]:
    return expecting_an_optimum(where, lambda: f"the network is infeasible on {where}.")
