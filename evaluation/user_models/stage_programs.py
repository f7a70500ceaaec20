"""The compiled program of each node of a tree.

A backtest meets the same row at many times, but most models read only the month or the hour, if
anything. So `build` first gets a stand-in for the time, which notes what is read of it, and times
that agree in that share their programs. Any other use of the stand-in gets the real time instead.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from evaluation.solvers.two_stage_program import Program
from evaluation.user_models.row_programs import RowPrograms
from evaluation.user_models.stage_model import StageModel
from evaluation.user_models.template import StandIn
from methods import InputError, Rows
from methods.conditional.tree import Tree

_FIELDS = {"month", "quarter", "day", "hour", "minute", "days_in_month"}
_FIELDS |= {"day_of_week", "dayofweek", "day_of_year", "dayofyear"}
_WHOLE = "the whole time"

# The fields of the time that each model has read. A set only grows, so programs that were kept
# under fewer fields are never looked up again.
_read: WeakKeyDictionary[StageModel, set[str]] = WeakKeyDictionary()


class _Time(StandIn):
    """A time of which only the calendar's fields can be read."""

    def __init__(self, time: Any, read: set[str]) -> None:
        self._time, self._read = time, read

    def __getattr__(self, name: str) -> Any:
        if name not in _FIELDS:
            self._refuse()
        self._read.add(name)
        return getattr(self._time, name)

    def _refuse(self) -> NoReturn:
        self._read.add(_WHOLE)
        raise LookupError("the model is built again with the real time")


class StagePrograms:
    """Gives nodes' programs, whose first columns are the incoming and then the outgoing states."""

    def __init__(self, declared: StageModel, parameters: Mapping[str, Any]) -> None:
        self._declared, self._parameters = declared, parameters
        self._read = _read.setdefault(declared, set())
        self._seasons: dict[Hashable, RowPrograms] = {}
        self.first: Program | None = None

    def of(self, tree: Tree) -> list[Program]:
        """Give the program of each node."""
        values = np.asarray(tree.values, dtype=float)
        values = values[:, 0] if values.shape[1] == 1 else values
        rows = Rows(values, tree.probabilities, tree.columns, tree.labels, np.zeros(0))
        programs: list[Program] = []
        for stage, count in enumerate(np.bincount(tree.stages).tolist()):
            nodes = rows.take(len(programs) + np.arange(count), np.ones(count))
            programs += self._at(nodes, None if tree.times is None else tree.times[stage])
        first = self.first = self.first or programs[0]
        if any(each.first_stage != first.first_stage for each in programs):
            raise InputError("the states must have the same members in every stage.")
        if any(each.sign != first.sign for each in programs):
            raise InputError("the objective must have the same sense in every stage.")
        return programs

    def _at(self, rows: Rows, time: Any) -> tuple[Program, ...]:
        if time is None or _WHOLE in self._read:
            return self._in_season(str(time), rows, time)
        read = sorted(self._read)
        season = str({name: getattr(time, name) for name in read})
        try:
            programs = self._in_season(season, rows, _Time(time, self._read))
            if len(self._read) == len(read):
                return programs
        except Exception:  # the real time shows what is wrong, if anything is
            self._read.add(_WHOLE)
        return self._at(rows, time)

    def _in_season(self, season: str, rows: Rows, time: Any) -> tuple[Program, ...]:
        if season not in self._seasons:
            self._seasons[season] = RowPrograms(self._declared, self._parameters, (), season)
        times: Any = np.empty(len(rows), dtype=object)
        times.fill(time)
        return self._seasons[season].of(replace(rows, times=times))
