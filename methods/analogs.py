"""`Analogs`: scenarios for what follows the latest data."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np
import pandas as pd

from methods.arrays import Indices, Matrix
from methods.binding import BoundProblem, bind_variants
from methods.conditional.construction import Choose, TreeBuilder
from methods.conditional.options import MOST_NODES, AnalogOptions
from methods.conditional.past import Past, Present
from methods.conditional.recent import (
    Graph,
    LatestRows,
    RecentReader,
    in_order,
    observed_part,
    refuse_repeated_times,
)
from methods.data.calendar import in_zone, is_zoned, zone_of
from methods.data.history import History, with_columns
from methods.data.rows import numbers_of
from methods.errors import InputError, SelectionWarning, is_whole, validated, warn
from methods.options import option_help
from methods.pipeline import Selector, check_seed
from methods.selection import Selection
from methods.tree import Lattice, Tree
from methods.tree_format import Kind

DEFAULT_METHOD = "energy-distance"
MOST_NUMBERS = 10**8
"""The largest tree or lattice that is built: in nodes, and in the values that they hold."""
_STRANGE = 0.15  # of a column's range, outside that range, is worth a warning

Method = str | Callable[..., Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class NextSelection(Selection):
    """Scenarios for what comes next. Their `labels` say where in the history each one begins.

    Attributes:
        values: (scenarios, steps, columns), over the whole horizon. A day on which the clocks
            change has 23 or 25 hours.
        columns: The columns' names.
        kind: "real", or "shifted" if the values are a forecast plus the labelled dates' errors.
        times: When each step begins, in the history's zone. None without a regular clock.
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


class _Learned:
    """What is learned from the rows of a history, or from its first rows."""

    def __init__(
        self,
        frame: pd.DataFrame,
        positions: Indices,
        period: str | None,
        options: AnalogOptions,
        seed: int,
        *,
        utc: bool,
        start_hour: int,
    ) -> None:
        """`positions` are those of the rows of `frame` in the table that the user gave."""
        self.length, kept, whole, notes = len(frame), frame, None, []
        if period is None:
            refuse_repeated_times(frame.index)
            whole = pd.Series(np.isfinite(numbers_of(frame)).all(axis=1), frame.index)
            if not whole.any():
                raise InputError("every row of the history has a missing value.")
            if not whole.all():
                notes = [f"Rows with missing values were left out: {(~whole).sum():,}."]
            kept, positions = frame[whole.to_numpy()], positions[whole.to_numpy()]
        cut = History.of(kept, period, utc=utc, start_hour=start_hour)
        self.past, self.left_out = Past(cut.rows, options, whole), notes + cut.notes
        self._real = TreeBuilder(self.past, seed)
        self.builder, self.reason = replace(self._real, shifted=bool(options.shift)), ""
        """The builder that was last used, and why it shifts unasked."""
        self.reader = RecentReader(self.past, frame)
        self._positions = positions

    def chooser(self, method: Method, choosing: dict[str, Any], stages: int) -> Choose:
        """The function that selects by `method`, with the keywords of `Analogs.select`."""
        seed, problem = choosing.pop("seed", 0), choosing.pop("problem", None)
        how = {name: choosing.pop(name, None) for name in ("probabilities", "time_limit")}
        selector = Selector.of(method, choosing, **how)
        problems: Sequence[BoundProblem] = ()
        if selector.method.uses_problem:
            if stages != 1:
                raise InputError(
                    f"{selector.method.name} selects for one row or period ahead only."
                )
            problems = bind_variants(problem, with_columns(self.past.rows, self.past.outcomes))
        return self.builder.chooser(selector, seed, problems)

    def prepare(self, latest: LatestRows, horizon: int | None, *, quiet: bool = False) -> Present:
        """The present after `latest`. The `builder` is set to suit it; without `horizon`, to real.

        Unless `quiet`, a present that is unlike anything in the history gets a warning.
        """
        present = self.reader.present(latest)
        if horizon:
            self.builder, self.reason = self._real.suited(present, horizon)
        else:
            self._real.check_real()
            self.builder, self.reason = self._real, ""
        if not quiet and (how := self.past.strangeness(present, _STRANGE)):
            kind = "Past errors" if self.builder.shifted else "Real scenarios"
            warn(f"the present is unlike anything in the history: {how}. {kind} may mislead.")
        return present

    def for_user(self, graph: Graph, latest: LatestRows) -> Graph:
        """A tree or lattice in the history's zone, whose plain rows count in the user's table."""
        if not self.past.rows.has_periods:
            graph = replace(graph, indices=np.append(-1, self._positions[graph.indices[1:]]))
        return self.reader.with_zone(graph, latest)


class Analogs:
    """Learns from a history which of its rows or periods may follow a given present.

    Nothing later than the present has any effect: if the history goes on after the latest data,
    its earlier part is learned anew.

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
        shift: bool | None = None,
        seed: int = 0,
        utc: bool = False,
        start_hour: int = 0,
        **options: Any,
    ) -> None:
        checked = validated(AnalogOptions, options | {"shift": shift}, "Analogs")
        check_seed(seed)
        frame, self._positions = in_order(history)
        if is_zoned(frame.index):
            frame = frame.set_axis(in_zone(frame.index, "UTC" if utc else zone_of(frame.index)))
        self._frame = observed_part(frame, checked)
        self._learn = partial(
            _Learned, period=period, options=checked, seed=seed, utc=utc, start_hour=start_hour
        )
        self._whole = self._used = self._learn(self._frame, self._positions[: len(self._frame)])
        self._whole.builder.weighting(1, forecast=bool(self._whole.past.ahead))

    @property
    def notes(self) -> list[str]:
        """What was left out of the history, each horizon's weighting, and why a shift was made."""
        later = self._whole.length - self._used.length
        unused = [f"The {later:,} rows after the latest data were not used."] * bool(later)
        why = [f"The scenarios are shifted, since {self._used.reason}."] * bool(self._used.reason)
        return unused + self._used.left_out + self._used.builder.describe() + why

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
        sizes = self._sizes("size", [size], horizon)
        tree, chosen = self._tree(recent, sizes, method, choosing, as_set=True)
        first, values, times = tree.paths[:, 0], tree.path_values(tree.paths), tree.step_times
        own: dict[str, Any] = {
            "errors": None,
            "indices": tree.indices[first],
            "labels": [tree.labels[node] for node in first],
        }
        return NextSelection(
            **vars(chosen) | own,
            values=values,
            columns=tree.columns,
            kind=tree.kind,
            times=None if times is None else times[-values.shape[1] :],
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
        """Build a tree from the last row of `recent`, with so many children a node in each stage.

        A node's children are chosen for the path that leads to it, by all that follows them over
        the `horizon`. Past the stages of `branching`, and where it has a 1 after the first, a node
        goes on with its own real successor. The other arguments are those of `select`.
        """
        sizes = self._sizes("branching", branching, horizon)
        return self._tree(recent, sizes, method, choosing)[0]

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
        if self._whole.past.options.shift:
            raise InputError("a lattice's nodes are real, so it cannot go with `shift=True`.")
        sizes, (learned, latest) = self._sizes("nodes", nodes, horizon), self._learned_by(recent)
        choose, present = learned.chooser(method, choosing, 0), learned.prepare(latest, None)
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            return learned.for_user(learned.builder.lattice(present, sizes, choose), latest)

    def paths(self, recent: Any, horizon: int) -> Tree:
        """The fan of the history's paths that have weight after the last row of `recent`."""
        stages, (learned, latest) = len(self._sizes("size", [1], horizon)), self._learned_by(recent)
        present = learned.prepare(latest, stages, quiet=True)
        return learned.for_user(learned.builder.paths(present, stages), latest)

    def _tree(
        self,
        recent: Any,
        branching: list[int],
        method: Method,
        choosing: dict[str, Any],
        *,
        as_set: bool = False,
    ) -> tuple[Tree, Selection]:
        learned, latest = self._learned_by(recent)
        choose = learned.chooser(method, choosing, len(branching))
        present = learned.prepare(latest, len(branching))
        tree, chosen = learned.builder.tree(present, branching, choose, as_set=as_set)
        return learned.for_user(tree, latest), chosen

    def _learned_by(self, recent: Any) -> tuple[_Learned, LatestRows]:
        """What the history teaches up to the end of `recent`, and the latest rows of `recent`."""
        latest = self._whole.reader.latest(recent)
        length = self._whole.reader.rows_until(latest)
        if length == self._whole.length:
            self._used = self._whole
        elif length != self._used.length:
            end = latest.index[latest.end]
            if not length:
                raise InputError(f"`recent` ends at {end}, before the history begins.")
            try:
                self._used = self._learn(self._frame.iloc[:length], self._positions[:length])
            except InputError as error:
                raise InputError(f"up to {end}, where `recent` ends: {error}") from None
        return self._used, latest

    def _sizes(self, name: str, given: Any, horizon: int | None) -> list[int]:
        """The checked argument `name`, as a number for every stage."""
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
        check_size(
            sizes if is_lattice else list(accumulate(sizes, mul)), self._whole.past.values[0].size
        )
        return sizes


Analogs.__doc__ = f"{Analogs.__doc__}\n    Options:\n{option_help(AnalogOptions)}"


def check_size(counts: Sequence[int], width: int) -> None:
    """Refuse a tree or lattice with so many nodes in its stages, each of `width` values."""
    nodes = 1 + sum(counts)
    if nodes > (most := min(MOST_NODES, MOST_NUMBERS // width)):
        asked = f"{nodes:,}" if nodes < 10**15 else "over 10^15"
        raise InputError(f"that makes {asked} nodes, over the limit of {most:,}. Branch less.")
