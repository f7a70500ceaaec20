"""A PyPSA network as data: its time series, what cannot be reduced, and its copies."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

import numpy as np
import pandas as pd

from evaluation.networks.building import copy_inputs, import_pypsa, quietly
from methods import InputError, Rows
from methods.arrays import Indices, Vector
from methods.data.history import History

_LISTED = 3
_MAY_HAVE_GAPS = "e_set", "state_of_charge_set", "ramp_limit_up", "ramp_limit_down"
_ACROSS_PERIODS = {
    "maintainable": "maintenance",
    r"delay\d*": "a delay",
}


def is_network(data: Any) -> bool:
    """Whether `data` is a `pypsa.Network`, or the path of a file or folder that holds one."""
    if isinstance(data, str | PathLike):
        path = Path(data)
        return path.suffix.lower() in (".nc", ".h5") or (path / "buses.csv").is_file()
    return any(kind.__module__.startswith("pypsa.") for kind in type(data).__mro__)


@dataclass(frozen=True, eq=False)
class NetworkSource:
    """A network with its inputs alone, which is never changed. `Rows.source` holds it."""

    network: Any
    series: pd.DataFrame
    """Every input that varies in time, in columns such as loads.p_set.demand."""
    checksum: str
    edges: tuple[Any, ...] = ()
    """The starts of the first and the last period that can be selected."""
    token: UUID = field(default_factory=uuid4)
    """A key for this reading of the network, so that no call reuses another's models."""

    @classmethod
    def of(cls, data: Any) -> "NetworkSource":
        """Check a network, or read and check the one at a path."""
        with quietly():
            network = inputs_of(data)
            _check_snapshots(network)
            _refuse_links_across_periods(network)
            return cls(network, _series(network), _checksum(network))

    @cached_property
    def level_limits(self) -> dict[tuple[str, str], Vector]:
        """The series of e_min_pu and e_max_pu, by attribute and store."""
        found = (
            re.fullmatch(r"(?s)stores\.(e_m(?:in|ax)_pu)\.(.*)", each)
            for each in self.series.columns
        )
        return {(each[1], each[2]): self.series[each[0]].to_numpy() for each in found if each}

    def history(self, period: str, **cutting: Any) -> History:
        """Cut the series into periods, which weigh what their snapshots weigh in the objective.

        Steps outside whole periods are not lost: see `Timeline`.
        """
        if period is None or not re.fullmatch(r"day|week|\d.*", str(period)):
            raise InputError(
                "a network is cut into periods of one length: give `period` as day, week or a "
                f"length such as 48h, not {period!r}."
            )
        objective = self.network.snapshot_weightings["objective"]
        weights = objective.to_numpy() if objective.nunique() > 1 else None
        history = History.of(self.series, period, weights=weights, **cutting)
        starts: Any = history.rows.times
        rows = replace(history.rows, source=replace(self, edges=(starts[0], starts[-1])))
        return replace(history, rows=rows, notes=[])

    def span(self, rows: Rows) -> Indices:
        """Return the positions of the snapshots that `rows` span, with the network's ends."""
        times, starts = self.series.index, pd.DatetimeIndex(rows.times)  # type: ignore[arg-type]
        end = starts[-1] + pd.Timedelta(hours=rows.step_hours) * rows.values.shape[1]
        from_first = (times >= starts[0]) | (starts[0] == self.edges[0])
        return np.flatnonzero(from_first & ((times < end) | (starts[-1] == self.edges[1])))

    def weightings(self, span: Indices) -> pd.DataFrame:
        """Return the weightings of a span, scaled so that it bears the whole network's costs."""
        whole = self.network.snapshot_weightings
        own = whole.iloc[span].copy()
        for name in ("objective", "generators") if len(span) < len(whole) else ():
            own[name] *= whole[name].sum() / (own[name].sum() or 1)
        return own

    def network_on(self, weightings: pd.DataFrame) -> Any:
        """Return a copy of the network on some of its snapshots, with their `weightings`."""
        with quietly():
            network = copy_inputs(self.network)
            network.set_snapshots(weightings.index)
            network.snapshot_weightings = weightings
        return network


def source_of(rows: Rows) -> NetworkSource:
    """Return the network that `rows` were cut from."""
    if not isinstance(rows.source, NetworkSource):
        raise InputError(
            "the problem pypsa needs a network as its data: a .nc or .h5 file, or a folder of "
            "PyPSA's CSV files."
        )
    return rows.source


def inputs_of(data: Any) -> Any:
    """Return a copy of a network, or of the one at a path, without its results."""
    with quietly():
        network = copy_inputs(_read(Path(data)) if isinstance(data, str | PathLike) else data)
    if not len(network.c.buses.static):
        raise InputError("the network has no buses. Is it a PyPSA network?")
    return network


def _read(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    try:
        network = import_pypsa().Network(path.absolute())  # or it might be taken for an address
    except Exception as error:
        raise InputError(f"PyPSA cannot read {path} as a network: {error}") from None
    return network


def _check_snapshots(network: Any) -> None:
    if network.has_investment_periods or isinstance(network.snapshots, pd.MultiIndex):
        raise InputError("the network has investment periods. Reduce each as a network by itself.")
    if network.has_scenarios:
        raise InputError("the network has scenarios. Reduce each as a network by itself.")
    if "scenario_select" in network.meta:
        raise InputError("the network has been reduced already. Give the one on all snapshots.")
    times = network.snapshots
    if not isinstance(times, pd.DatetimeIndex) or not times.is_monotonic_increasing:
        raise InputError(
            "the network's snapshots must be times, oldest first, to be cut in periods."
        )
    weightings = network.snapshot_weightings
    has_storage = len(network.c.stores.static) or len(network.c.storage_units.static)
    if has_storage and np.ptp(weightings["stores"].to_numpy()) > 1e-9:
        raise InputError(
            "the network's snapshots differ in their weighting for stores, so one period cannot "
            "represent another. Give the network before any clustering or segmenting."
        )


def _refuse_links_across_periods(network: Any) -> None:
    for component in network.components:
        static = component.static
        active = static.index[static["active"]] if "active" in static else static.index
        for pattern, what in _ACROSS_PERIODS.items():
            for attribute in filter(re.compile(pattern).fullmatch, map(str, static.columns)):
                values, varying = static[attribute], component.dynamic.get(attribute, static[[]])
                is_set = values.fillna(0).astype(bool)
                names = active.intersection(
                    [*values.index[is_set], *varying.dropna(axis=1, how="all")]
                )
                if len(names):
                    raise InputError(
                        f"{component.name} {_some(names)} has {what} ({attribute}), which would "
                        "join periods that do not follow one another. Remove it from a copy of "
                        "the network, and reduce that."
                    )


def _series(network: Any) -> pd.DataFrame:
    columns = {}
    for component in sorted(network.components, key=lambda each: each.name):
        for attribute, table in sorted(component.dynamic.items()):
            for name in table.columns.intersection(component.static.index):
                values = table[name].reindex(network.snapshots).to_numpy(float)
                label = f"{component.list_name}.{attribute}.{name}"
                if np.isfinite(values).all():
                    columns[label] = values
                elif len(np.unique(values)) > 1 and attribute not in _MAY_HAVE_GAPS:
                    time = network.snapshots[np.isfinite(values).argmin()]
                    raise InputError(
                        f"the series {label} has no finite value at {time}, but has at other "
                        "times. It needs one at every snapshot, or at none."
                    )
    if not columns:
        raise InputError("the network has no time series to select periods by.")
    return pd.DataFrame(columns, network.snapshots)


def _checksum(network: Any) -> str:
    digest = hashlib.sha256(network.snapshot_weightings.to_csv().encode())
    for component in sorted(network.components, key=lambda each: each.name):
        digest.update(component.static.drop(columns="obj", errors="ignore").to_csv().encode())
        tables = [*component.dynamic.items(), *getattr(component, "piecewise", {}).items()]
        for attribute, table in sorted(tables, key=lambda pair: pair[0]):
            if table.size:
                digest.update(f"{attribute}{list(table.columns)}".encode())
                digest.update(table.to_numpy(float).tobytes())
    return digest.hexdigest()


def _some(names: Any) -> str:
    return ", ".join(f'"{name}"' for name in names[:_LISTED]) + ", …" * (len(names) > _LISTED)
