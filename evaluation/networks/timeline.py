"""The representative period of each stretch of a network's full horizon."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from evaluation.networks.source import source_of
from methods import InputError, Rows, Scenarios
from methods.arrays import Indices, Vector

META_KEY, _FORMAT = "scenario_select", 2
SUMMED_WEIGHTINGS = "objective", "generators"
_RUN_FIELDS = "scenarios", "firsts", "stops", "own"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The full horizon as runs of consecutive snapshots, each represented by one scenario.

    A run is a whole period, or the part of one that the network has, as at the ends of a year of
    weeks. The reduced network's snapshots are the scenarios' steps, one scenario after the other.
    """

    steps: int
    """How many a scenario has."""
    scenarios: Indices
    """The scenario that represents each run."""
    firsts: Indices
    stops: Indices
    """Each run takes its scenario's steps from `firsts` to before `stops`."""
    own: Indices
    """For each scenario, the run that it was taken from."""
    weightings: pd.DataFrame
    """The snapshot weightings of the full horizon."""
    level_limits: dict[tuple[str, str], Vector]
    """Each e_min_pu or e_max_pu that differs between periods, by attribute and store."""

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
        assigned = np.full(len(begins), -1)
        assigned[whole] = scenarios.assignment
        if len(others := np.flatnonzero(assigned < 0)):
            values = source.series.to_numpy()[span, : len(rows.columns)]
            spread = np.where(np.ptp(values, axis=0), values.std(axis=0), 1)
            for run in others:
                offered = scenarios.values[:, firsts[run] : stops[run]]
                true = values[begins[run] :][: offered.shape[1]]
                assigned[run] = (((offered - true) / spread) ** 2).sum(axis=(1, 2)).argmin()
        in_one_period = span[begins[whole[0]] + ticks % steps]
        limits = {
            key: values[span]
            for key, values in source.level_limits.items()
            if (values[span] != values[in_one_period]).any()
        }
        own = whole[scenarios.indices]
        return cls(steps, assigned, firsts, stops, own, source.weightings(span), limits)

    @cached_property
    def runs(self) -> Indices:
        """The run of each snapshot of the full horizon."""
        return np.repeat(np.arange(len(self.firsts)), self.stops - self.firsts)

    @cached_property
    def begins(self) -> Indices:
        """The position of each run's first snapshot in the full horizon."""
        return np.flatnonzero(np.diff(self.runs, prepend=-1))

    @cached_property
    def representatives(self) -> Indices:
        """For each snapshot of the full horizon, the position of its reduced snapshot."""
        shift = self.scenarios * self.steps + self.firsts - self.begins
        return np.arange(len(self.runs)) + shift[self.runs]

    @property
    def chosen(self) -> Indices:
        """The positions of the reduced snapshots in the full horizon."""
        return np.add.outer(self.begins[self.own], np.arange(self.steps)).ravel()

    @cached_property
    def reduced_weightings(self) -> pd.DataFrame:
        """Each reduced snapshot's weightings: sums of all that it represents, except for stores."""
        reduced = self.weightings.iloc[self.chosen].copy()
        for name in SUMMED_WEIGHTINGS:
            reduced[name] = np.bincount(self.representatives, self.weightings[name])
        return reduced

    def starts(self, rows: Rows) -> pd.DatetimeIndex:
        """Return the start of each run's period, which for a partial one lies before the run."""
        leads = pd.to_timedelta(np.round(self.firsts * rows.step_hours * 3600), unit="s")
        return pd.DatetimeIndex(self.weightings.index[self.begins] - leads, name="period")

    def as_meta(self) -> dict[str, Any]:
        """Return the timeline as JSON, for a reduced network's `meta`."""
        times = self.weightings.index
        return {
            "format": _FORMAT,
            "steps": self.steps,
            "starts": _starts(times[self.chosen], self.steps),
            **{name: getattr(self, name).tolist() for name in _RUN_FIELDS},
            "run_starts": [str(each) for each in times[self.begins]],
            "weightings": {
                name: values.tolist() if values.nunique() > 1 else float(values.iloc[0])
                for name, values in self.weightings.items()
            },
            "level_limits": [[*key, values.tolist()] for key, values in self.level_limits.items()],
        }

    @classmethod
    def from_meta(cls, network: Any, snapshots: pd.Index) -> "Timeline":
        """Return a reduced network's timeline, if `snapshots` are still those that it had."""
        if (saved := network.meta.get(META_KEY)) is None:
            raise InputError(
                "this network does not say how its periods follow one another. It must come from "
                f'reduce_network, with meta["{META_KEY}"] kept.'
            )
        if saved.get("format") not in (1, _FORMAT):
            raise InputError(
                "this network was reduced by a later version. Upgrade scenario-select."
            )
        steps, starts = saved["steps"], saved["starts"]
        if len(snapshots) != steps * len(starts) or _starts(snapshots, steps) != starts:
            raise InputError("a reduced network must be solved on all its snapshots, unchanged.")
        scenarios, firsts, stops, own = (np.array(saved[name], np.int64) for name in _RUN_FIELDS)
        step = snapshots[1] - snapshots[0] if steps > 1 else pd.Timedelta(days=1)
        if saved["format"] == 1:
            saved = saved | _absent_from_format_1(network, firsts, stops, own[0], steps, step)
        within = np.concatenate([np.arange(length) for length in stops - firsts])
        times = pd.DatetimeIndex(saved["run_starts"]).repeat(stops - firsts) + within * step
        weightings = pd.DataFrame(saved["weightings"], times.rename("snapshot"))
        limits = {(kind, store): np.array(values) for kind, store, values in saved["level_limits"]}
        return cls(steps, scenarios, firsts, stops, own, weightings, limits)


def _absent_from_format_1(
    network: Any, firsts: Indices, stops: Indices, first_own: int, steps: int, step: Any
) -> dict[str, Any]:
    """Return the entries that format 1 lacks, for consecutive periods of even weight."""
    periods = np.cumsum(firsts < np.roll(stops, 1))
    offsets = (periods - periods[first_own]) * steps + firsts
    reduced = network.snapshot_weightings
    weightings = {name: reduced[name].sum() / (stops - firsts).sum() for name in SUMMED_WEIGHTINGS}
    return {
        "run_starts": network.snapshots[0] + pd.to_timedelta(offsets * step),
        "weightings": {name: weightings.get(name, own.iloc[0]) for name, own in reduced.items()},
        "level_limits": [],
    }


def _starts(snapshots: pd.Index, steps: int) -> list[str]:
    return [str(each) for each in snapshots[::steps]]
