"""`Analogs`: scenarios for what follows the latest data."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from operator import mul
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from methods.arrays import Matrix
from methods.conditional.growing import Choose, Grower
from methods.conditional.lattice import Lattice
from methods.conditional.options import AnalogOptions
from methods.conditional.past import Past
from methods.conditional.present import Present
from methods.conditional.recent import Recent, in_order, observed_part, refuse_repeated_times
from methods.conditional.tree import Kind, Tree
from methods.conditional.views import times_of_steps
from methods.data.history import History
from methods.errors import InputError, SelectionWarning, is_whole, validated, warn
from methods.method import option_help
from methods.pipeline import Selector, check_seed, checked_problems
from methods.problem import Problem
from methods.rows import numbers_of
from methods.selection import Selection

DEFAULT_METHOD = "energy-distance"
MOST_NODES, MOST_NUMBERS = 100_000, 10**8
"""The largest tree or lattice that is built: in nodes, and in the values that they hold."""

Method = str | Callable[..., Any]
_Graph = TypeVar("_Graph", Tree, Lattice)


@dataclass(frozen=True, eq=False, kw_only=True)
class NextSelection(Selection):
    """Scenarios for what comes next. Their `labels` say where in the history each one begins.

    Attributes:
        values: (scenarios, steps, columns), over the whole horizon.
        columns: The columns' names.
        kind: "real", or "shifted" if the values are a forecast plus the labelled dates' errors.
        times: When each step begins, if the history has a regular clock.
        tree: The same scenarios as a fan from the present.

    Example:
        >>> history = np.tile([[1.0], [5.0], [9.0]], (20, 1))
        >>> Analogs(history).select(history, size=1, horizon=2).values.tolist()
        [[[1.0], [5.0]]]
    """

    values: Matrix = field(repr=False)
    columns: tuple[str, ...]
    kind: Kind
    times: pd.DatetimeIndex | None = field(repr=False)
    tree: Tree = field(repr=False)


class Analogs:
    """Learns from a history which of its rows or periods may follow a given present.

    Args:
        history: A DataFrame or 2-D array, oldest first. Rows with missing values are gaps.
        period: "day", "week" or a length such as "48h". By default each row is a stage.
        seed: Decides the forest.
        utc: Cut periods in UTC.
        start_hour: The hour at which periods begin.
        **options: These are listed below.

    Raises:
        InputError: An option is wrong, or there is too little history.

    Example:
        >>> history = np.tile([[1.0], [5.0], [9.0]], (20, 1))
        >>> analogs = Analogs(history)
        >>> analogs.select(history, size=1).values.tolist()
        [[[1.0]]]
        >>> analogs.tree(history, branching=[2, 2]).nodes["stage"].tolist()
        [0, 1, 1, 2, 2, 2, 2]
    """

    def __init__(
        self,
        history: Any,
        period: str | None = None,
        *,
        shift: bool = False,
        seed: int = 0,
        utc: bool = False,
        start_hour: int = 0,
        **options: Any,
    ) -> None:
        checked = validated(AnalogOptions, options | {"shift": shift}, "Analogs")
        check_seed(seed)
        frame, self._positions = in_order(history)
        frame, whole, notes = observed_part(frame, checked), None, []
        if period is None:
            refuse_repeated_times(frame.index)
            whole = pd.Series(np.isfinite(numbers_of(frame)).all(axis=1), frame.index)
            if not whole.any():
                raise InputError("every row of the history has a missing value.")
            if not whole.all():
                notes = [f"Rows with missing values were left out: {(~whole).sum():,}."]
            kept = np.flatnonzero(whole)
            frame, self._positions = frame.iloc[kept], self._positions[kept]
        cut = History.of(frame, period, utc=utc, start_hour=start_hour)
        self._grower = Grower(Past(cut.rows, checked, whole), seed)
        self._recent = Recent(self._past, frame.index[-1:], utc)
        self._left_out = notes + cut.notes
        self._grower.weighting(1, forecast=bool(self._past.ahead))

    @property
    def notes(self) -> list[str]:
        """What was left out of the history, and the weighting of each horizon asked for so far."""
        return self._left_out + self._grower.describe()

    @property
    def _past(self) -> Past:
        return self._grower.past

    def select(
        self,
        recent: Any,
        size: int,
        method: Method = DEFAULT_METHOD,
        *,
        horizon: int = 1,
        **choosing: Any,
    ) -> NextSelection:
        """Choose `size` scenarios for the `horizon` rows or periods after the last of `recent`.

        Args:
            recent: The latest rows, with the history's columns. The last 28 rows or periods count.
                With `forecasts`, one more follows, in which only those columns are filled.
            size: How many scenarios to choose.
            method: As for `methods.select`.
            horizon: How many rows or periods each scenario has.
            **choosing: `seed`, `probabilities`, `time_limit`, `problem` and the method's options,
                as for `methods.select`.

        Warns:
            SelectionWarning: The present is unlike anything in the history.
        """
        tree, chosen = self._grown(recent, self._sizes("size", [size], horizon), method, choosing)
        first, paths = tree.paths[:, 0], tree.values[tree.paths]
        times = times_of_steps(tree)
        own: dict[str, Any] = {
            "errors": None,
            "indices": tree.indices[first],
            "labels": [tree.labels[node] for node in first],
        }
        return NextSelection(
            **vars(chosen) | own,
            values=paths.reshape(size, -1, paths.shape[-1]),
            columns=tree.columns,
            kind=tree.kind,
            times=None if times is None else times[tree.values.shape[1] :],
            tree=tree,
        )

    def tree(
        self,
        recent: Any,
        branching: Sequence[int],
        method: Method = DEFAULT_METHOD,
        *,
        horizon: int | None = None,
        **choosing: Any,
    ) -> Tree:
        """Grow a tree from the last row of `recent`, with so many children a node in each stage.

        A node's children are chosen for the path that leads to it, by all that follows them over
        the `horizon`. Past the stages of `branching`, and where it has a 1 after the first, a node
        goes on with its own real successor. The other arguments are those of `select`.
        """
        sizes = self._sizes("branching", branching, horizon)
        return self._grown(recent, sizes, method, choosing)[0]

    def lattice(
        self,
        recent: Any,
        nodes: int | Sequence[int],
        method: Method = DEFAULT_METHOD,
        *,
        horizon: int | None = None,
        **choosing: Any,
    ) -> Lattice:
        """Build a lattice with so many `nodes` in each stage. The last number lasts to `horizon`.

        The other arguments are those of `select`.
        """
        if self._past.options.shift:
            raise InputError("a lattice's nodes are real, so it cannot go with `shift=True`.")
        sizes = self._sizes("nodes", nodes, horizon)
        choose, present = self._chooser(method, choosing, 0), self._present(recent)
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            return self._located(self._grower.lattice(present, sizes, choose))

    def paths(self, recent: Any, horizon: int) -> Tree:
        """Give the fan of the history's paths that have weight after the last row of `recent`."""
        stages = len(self._sizes("size", [1], horizon))
        return self._located(self._grower.paths(self._recent.present(recent), stages))

    def _grown(
        self, recent: Any, branching: list[int], method: Method, choosing: dict[str, Any]
    ) -> tuple[Tree, Selection]:
        choose, present = self._chooser(method, choosing, len(branching)), self._present(recent)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the selection misses", SelectionWarning)
            tree, chosen = self._grower.grow(present, branching, choose)
        return self._located(tree), chosen

    def _located(self, graph: _Graph) -> _Graph:
        """Let plain rows' indices count in the user's table, whatever its gaps and its order."""
        if self._past.rows.has_periods:
            return graph
        return replace(graph, indices=np.append(-1, self._positions[graph.indices[1:]]))

    def _chooser(self, method: Method, choosing: dict[str, Any], stages: int) -> Choose:
        seed, problem = choosing.pop("seed", 0), choosing.pop("problem", None)
        how = {name: choosing.pop(name, None) for name in ("probabilities", "time_limit")}
        selector = Selector.of(method, choosing, **how)
        problems: Sequence[Problem] = ()
        if selector.method.uses_problem:
            if stages != 1:
                raise InputError(
                    f"{selector.method.name} selects for one row or period ahead only."
                )
            problems = checked_problems(problem, self._past.outcome_rows)
        return self._grower.chooser(selector, seed, problems)

    def _present(self, recent: Any) -> Present:
        present, past = self._recent.present(recent), self._past
        if how := self._recent.strangeness(present):
            kind = "Past errors" if past.options.shift else "Real scenarios"
            message = f"the present is unlike anything in the history: {how}. {kind} may mislead."
            warn(message)
        if past.times is not None and past.times[-1] > present.times[0]:
            message = (
                f"the history goes on after {present.label}. No later {past.unit} is chosen, but "
                "the weighting has learned from them. For a backtest, end the history earlier."
            )
            warn(message)
        return present

    def _sizes(self, name: str, given: Any, horizon: int | None) -> list[int]:
        """Check the argument `name`, and give a number for every stage."""
        sizes = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if not sizes or not all(is_whole(each, 1) for each in sizes):
            shown = sizes[0] if name == "size" else given
            raise InputError(f"`{name}` must be whole numbers above 0, not {shown!r}.")
        horizon = len(sizes) if horizon is None else horizon
        if not is_whole(horizon, len(sizes), MOST_NODES):
            raise InputError(
                f"`horizon` must be a whole number from {len(sizes)} to {MOST_NODES:,}, "
                f"not {horizon!r}."
            )
        sizes, is_lattice = list(map(int, sizes)), name == "nodes"
        sizes += [sizes[-1] if is_lattice else 1] * (horizon - len(sizes))
        check_size(sizes if is_lattice else list(accumulate(sizes, mul)), self._past.values[0].size)
        return sizes


Analogs.__doc__ = f"{Analogs.__doc__}\n    Options:\n{option_help(AnalogOptions)}"


def check_size(counts: Sequence[int], width: int) -> None:
    """Refuse a tree or lattice with so many nodes in its stages, each of `width` values."""
    nodes = 1 + sum(counts)
    if nodes > (most := min(MOST_NODES, MOST_NUMBERS // width)):
        asked = f"{nodes:,}" if nodes < 10**15 else "over 10^15"
        raise InputError(f"that makes {asked} nodes, over the limit of {most:,}. Branch less.")
