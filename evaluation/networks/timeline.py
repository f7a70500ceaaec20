"""Which scenario plays each stretch of a network's true sequence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evaluation.networks.source import source_of
from methods import InputError, Rows, Scenarios
from methods.arrays import Indices

META_KEY, _FORMAT = "scenario_select", 1


@dataclass(frozen=True, eq=False)
class Timeline:
    """The true sequence as runs of consecutive snapshots, each played by steps of one scenario.

    A run is a whole period, or the part of one that the network has, as at the ends of a year of
    weeks. The reduced network's snapshots are the scenarios' steps, one scenario after the other.
    """

    steps: int
    """How many a scenario has."""
    scenarios: Indices
    """The scenario that plays each run."""
    firsts: Indices
    stops: Indices
    """Each run is played by its scenario's steps from `firsts` to before `stops`."""
    own: Indices
    """For each scenario, the run that it was taken from."""

    @classmethod
    def of(cls, scenarios: Scenarios) -> "Timeline":
        """Follow the scenarios' assignment. A run that has none gets the nearest scenario."""
        rows, source = scenarios.history, source_of(scenarios.history)
        span, steps = source.span(rows), rows.values.shape[1]
        starts, step = pd.DatetimeIndex(rows.times), pd.Timedelta(hours=rows.step_hours)  # type: ignore[arg-type]
        since = source.series.index[span].to_numpy() - starts.to_numpy()[0]
        ticks, rest = np.divmod(since, step.round("s").to_timedelta64())
        if rest.any() or not np.diff(ticks).all():
            raise InputError(
                f"the network's snapshots are not all in steps of {rows.step_hours:g} h."
            )
        begins = np.flatnonzero((np.diff(ticks, prepend=ticks[0] - 2) > 1) | (ticks % steps == 0))
        firsts = ticks[begins] % steps
        stops = firsts + np.diff(begins, append=len(ticks))
        whole = source.series.index[span[begins]].get_indexer(starts)
        playing = np.full(len(begins), -1)
        playing[whole] = scenarios.assignment
        if len(others := np.flatnonzero(playing < 0)):
            values = source.series.to_numpy()[span, : len(rows.columns)]
            spread = np.where(np.ptp(values, axis=0), values.std(axis=0), 1)
            for run in others:
                played = scenarios.values[:, firsts[run] : stops[run]]
                true = values[begins[run] :][: played.shape[1]]
                playing[run] = (((played - true) / spread) ** 2).sum(axis=(1, 2)).argmin()
        return cls(steps, playing, firsts, stops, whole[scenarios.indices])

    @cached_property
    def runs(self) -> Indices:
        """The run of each true snapshot."""
        return np.repeat(np.arange(len(self.firsts)), self.stops - self.firsts)

    @cached_property
    def begins(self) -> Indices:
        """The position of each run's first snapshot in the true sequence."""
        return np.flatnonzero(np.diff(self.runs, prepend=-1))

    @cached_property
    def played_by(self) -> Indices:
        """For each true snapshot, the position of the reduced snapshot that plays it."""
        shift = self.scenarios * self.steps + self.firsts - self.begins
        return np.arange(len(self.runs)) + shift[self.runs]

    @property
    def chosen(self) -> Indices:
        """The positions of the reduced snapshots in the true sequence."""
        return np.add.outer(self.begins[self.own], np.arange(self.steps)).ravel()

    def starts(self, rows: Rows) -> pd.DatetimeIndex:
        """Give the start of each run's period, which for a partial one lies before the run."""
        source = source_of(rows)
        leads = pd.to_timedelta(np.round(self.firsts * rows.step_hours * 3600), unit="s")
        firsts = source.series.index[source.span(rows)[self.begins]]
        return pd.DatetimeIndex(firsts - leads, name="period")

    def weightings(self, true: pd.DataFrame) -> pd.DataFrame:
        """Give a reduced snapshot the weights of all that it plays, but to stores its own hours."""
        reduced = true.iloc[self.chosen].copy()
        for name in "objective", "generators":
            reduced[name] = np.bincount(self.played_by, true[name])
        return reduced

    def as_meta(self, snapshots: pd.Index) -> dict[str, Any]:
        """Give the entry of a reduced network's `meta`, which is saved with it."""
        runs = {name: np.asarray(vars(self)[name]).tolist() for name in self.__annotations__}
        return {META_KEY: {"format": _FORMAT, "starts": _starts(snapshots, self.steps), **runs}}

    @classmethod
    def from_meta(cls, meta: dict[str, Any], snapshots: pd.Index) -> "Timeline":
        """Give the timeline that `as_meta` saved, if the snapshots are still those that it had."""
        if (saved := meta.get(META_KEY)) is None:
            raise InputError(
                "this network does not say how its periods follow one another. It must come from "
                f'reduce_network, with meta["{META_KEY}"] kept.'
            )
        if saved.get("format") != _FORMAT:
            raise InputError(
                "this network was reduced by a later version. Upgrade scenario-select."
            )
        steps, starts = saved["steps"], saved["starts"]
        if len(snapshots) != steps * len(starts) or _starts(snapshots, steps) != starts:
            raise InputError("a reduced network must be solved on all its snapshots, unchanged.")
        names = "scenarios", "firsts", "stops", "own"
        return cls(steps, *(np.array(saved[name], dtype=np.int64) for name in names))


def _starts(snapshots: pd.Index, steps: int) -> list[str]:
    return [str(each) for each in snapshots[::steps]]
