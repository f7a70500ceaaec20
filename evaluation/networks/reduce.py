"""Reduce a network to a few of its periods."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any

import pandas as pd

from evaluation.networks.in_pypsa import link_storage, true_levels
from evaluation.networks.source import NetworkSource, source_of
from evaluation.networks.timeline import Timeline
from evaluation.problems.network import NetworkParameters, NetworkProblem
from methods import (
    Evaluation,
    InputError,
    PeriodSelection,
    Rows,
    Scenarios,
    Selection,
)
from methods.data.history import History
from methods.errors import validated, warn
from methods.method import Control
from methods.period_selection import as_periods, select_from
from methods.registry import DEFAULT_METHOD


@dataclass(frozen=True, eq=False)
class ReducedNetwork:
    """A network on a few real periods, which knows the order in which they play the whole.

    Attributes:
        network: A `pypsa.Network` on the chosen snapshots, weighted by all that each plays. Solve
            it with `optimize`, or with `link_storage`: PyPSA alone gets its storage wrong.
        selection: The `PeriodSelection`. Its assignment covers partial periods too.
    """

    network: Any
    selection: PeriodSelection
    _problem: NetworkProblem = field(repr=False)
    _rows: Rows = field(repr=False)

    @classmethod
    def of(
        cls,
        history: History,
        chosen: Selection,
        scenarios: Scenarios,
        problem: NetworkProblem | None = None,
    ) -> "ReducedNetwork":
        """Give the network of a set that was selected from a network's `history`."""
        periods = selection_of(history, chosen, scenarios)
        network = network_of(history.rows, Timeline.of(scenarios))
        return cls(network, periods, problem or NetworkProblem(NetworkParameters()), history.rows)

    def optimize(self, **keywords: Any) -> tuple[str, str]:
        """Solve `network` with its storage linked, and give PyPSA's status and condition.

        The keywords are those of PyPSA's `optimize`. An `extra_functionality` is called after the
        one that `reduce_network` was given.
        """
        own = (
            self._problem.parameters.extra_functionality,
            keywords.pop("extra_functionality", None),
        )

        def extra(network: Any, snapshots: Any) -> None:
            for function in filter(None, (*own, link_storage)):
                function(network, snapshots)

        return self.network.optimize(extra_functionality=extra, **keywords)

    def levels(self) -> pd.DataFrame:
        """Give the solved level of each store and storage unit at each of the true snapshots."""
        self._need_solution()
        return true_levels(self.network).set_axis(source_of(self._rows).series.index)

    def evaluate(self) -> Evaluation:
        """Run the true sequence with the solved capacities, and give its cost and lost load."""
        self._need_solution()
        return self._problem.evaluate(_capacities(self.network), self._rows)

    def _need_solution(self) -> None:
        if not self.network.is_solved:
            raise InputError("the reduced network has no solution yet. Call `optimize` first.")


def selection_of(history: History, chosen: Selection, scenarios: Scenarios) -> PeriodSelection:
    """Give a network's set with an assignment that covers the partial periods at its ends too."""
    timeline, periods = Timeline.of(scenarios), as_periods(history, chosen, scenarios)
    starts, labels = timeline.starts(history.rows), pd.DatetimeIndex(periods.labels).as_unit("s")
    assignment = pd.Series(labels[timeline.scenarios], starts.as_unit("s"), name="scenario")
    assignment = assignment[~starts.duplicated()]
    return replace(periods, assignment=assignment, indices=assignment.index.get_indexer(labels))


def network_of(rows: Rows, timeline: Timeline) -> Any:
    """Give the network on a timeline's scenarios, which play the span of `rows`."""
    source = source_of(rows)
    weightings = source.weightings(source.span(rows))
    _warn_of_moved_limits(source.series.loc[weightings.index], timeline)
    network = source.network_on(timeline.weightings(weightings))
    network.meta = {**network.meta, **timeline.as_meta(network.snapshots)}
    return network


def _warn_of_moved_limits(series: pd.DataFrame, timeline: Timeline) -> None:
    limits = series.filter(regex=r"^stores\.e_(min|max)_pu\.")
    moved = (limits.to_numpy()[timeline.chosen[timeline.played_by]] != limits).any()
    for name in moved.index[moved][:1]:
        warn(
            f"the limit {name} differs between periods, and each gets that of its scenario. So a "
            "level that is due on a date may be missed. Run `evaluate` to see if it is."
        )


def _capacities(network: Any) -> Mapping[str, float]:
    from evaluation.networks.true_sequence import find_capacities

    names, _, columns = find_capacities(network)
    return dict(zip(names, network.model.matrices.sol[columns].tolist(), strict=True))


def reduce_network(
    network: Any | str | PathLike[str],
    size: int | None = None,
    method: str | Callable[..., Any] = DEFAULT_METHOD,
    *,
    period: str = "day",
    seasons: Any = None,
    start_hour: int = 0,
    extra_functionality: Callable[[Any, Any], object] | None = None,
    lost_load_cost: float | None = None,
    **options: Any,
) -> ReducedNetwork:
    """Choose `size` periods of a PyPSA network, and give the network on them.

    Args:
        network: A `pypsa.Network`, which is left as it is, or the path of its file or folder.
        size: How many periods to choose; with seasons, in each.
        method: As for `select`. "problem-driven" also chooses which period plays which, and is
            slower but far more reliable.
        period: "day", "week" (from Monday), or a length such as "48h".
        seasons: As for `select_periods`.
        start_hour: The hour at which periods begin.
        extra_functionality: Your function that adds constraints, as for PyPSA's `optimize`.
        lost_load_cost: The price of a MWh that the true sequence leaves unserved. Unset, a decision
            that leaves any is infeasible. Shedding generators of the network's own need none.
        **options: The other keywords of `select`. Series are named like "loads.p_set.demand".

    Returns:
        The `ReducedNetwork`, with its `network` and `selection`, and `optimize()`.

    Raises:
        InputError: PyPSA is missing, or the network has a part that cannot be reduced.

    Example:
        >>> from experiments.datasets.networks import generate_network
        >>> reduced = reduce_network(generate_network(days=20), size=3)
        >>> weightings = reduced.network.snapshot_weightings
        >>> len(weightings), float(weightings["objective"].sum())
        (12, 480.0)
    """
    if "problem" in options:
        raise InputError("reduce_network takes no `problem`: the network is the problem.")
    given = {"extra_functionality": extra_functionality, "lost_load_cost": lost_load_cost}
    problem = NetworkProblem(validated(NetworkParameters, given, "reduce_network"))
    history = NetworkSource.of(network).history(period, seasons=seasons, start_hour=start_hour)
    control = Control(options.pop("progress", None), options.pop("workers", 1))
    chosen, scenarios = select_from(history, size, method, control, problem=problem, **options)
    return ReducedNetwork.of(history, chosen, scenarios, problem)
