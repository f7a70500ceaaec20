"""PyPSA networks as the commands' data, and reduced ones as their files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from evaluation.networks.source import NetworkSource, is_network, quietly
from evaluation.networks.timeline import Timeline
from methods import InputError, PeriodSelection, Scenarios
from runner.files.reading.options import ReadOptions
from runner.files.reading.spelling import counted
from runner.files.reading.table import Table, read_data

OF_A_SPAN = "Selected from one span of the network, for a sweep that holds out another."
"""The note by which a saved selection says that it need not cover its whole network."""


def read_input(paths: Sequence[Path], options: ReadOptions, *, keep_gaps: bool) -> Table:
    """Read the files as a table, or give the time series of the network that they are."""
    if not (networks := list(filter(is_network, paths))):
        return read_data(paths, options, keep_gaps=keep_gaps)
    if len(paths) > 1:
        raise InputError(f"{networks[0]} is a network, so it cannot be joined with other files.")
    return network_table(paths[0], options)


def network_table(network: Any, options: ReadOptions) -> Table:
    """Give the time series of a network, or of the one at a path."""
    if given := options.model_fields_set & set(ReadOptions.model_fields):
        raise InputError(f"`{min(given)}` is for reading a table, but the data are a network.")
    source = NetworkSource.of(network)
    times, width = source.series.index, source.series.shape[1]
    summary = (
        f"A PyPSA network with {width:,} time series, on {counted(len(times), 'snapshot')} from "
        f"{times[0]} to {times[-1]}."
    )
    return Table(source.series, None, summary, source)


def network_for(source: NetworkSource, saved: PeriodSelection) -> Any:
    """Give the network on the periods of a saved selection, each playing what it played then."""
    from evaluation.networks.reduce import network_of  # loads SciPy and HiGHS

    if saved.calendar or saved.segments or saved.utc:
        raise InputError(
            "`apply` cannot reduce a network by a selection of months, years or segments, or by "
            "one in UTC."
        )
    labels, played = pd.DatetimeIndex(saved.labels), saved.assignment
    hours = saved.steps * saved.step_hours
    period = "week" if hours == 168 and labels[0].day_of_week == 0 else f"{hours:g}h"
    history = source.history(period, start_hour=labels[0].hour)
    rows, times = history.rows, pd.DatetimeIndex(history.rows.times)  # type: ignore[arg-type]
    misfit = InputError(
        f"`apply` needs a network with the snapshots that the selection was made on: periods from "
        f"{played.index[0]} to {played.index[-1]}, in steps of {saved.step_hours:g} h. This one "
        f"runs from {source.series.index[0]} to {source.series.index[-1]}, in steps of "
        f"{rows.step_hours:g} h."
    )
    if rows.values.shape[1] != saved.steps or not labels.isin(times).all():
        raise misfit
    if OF_A_SPAN in saved.notes:
        part = times.slice_indexer(played.index[0], played.index[-1])
        rows, times = history.span(part), times[part]
    numbers = pd.Series(labels.get_indexer(pd.DatetimeIndex(played)), played.index)
    if not times.isin(played.index).all() or (numbers < 0).any():
        raise misfit
    chosen = times.get_indexer(labels), saved.overall_probabilities
    timeline = Timeline.of(Scenarios.among(rows, *chosen, None, numbers[times]))

    # The periods at the ends, which are not whole, keep their scenarios too.
    starts = timeline.starts(rows)
    if set(starts) != set(played.index):
        raise misfit
    playing = np.where(starts.duplicated(), timeline.scenarios, numbers[starts])
    return network_of(rows, replace(timeline, scenarios=playing))


def network_files(network: Any, out: Path) -> dict[Path, bytes]:
    """Give a network as the netCDF file `out`, or as the CSV files in that folder."""
    with TemporaryDirectory() as name, quietly():
        folder = Path(name)
        if out.suffix.lower() == ".nc":
            network.export_to_netcdf(folder / "network.nc")
            return {out: (folder / "network.nc").read_bytes()}
        network.export_to_csv_folder(folder)
        # The buses come last, so that a folder that is half written is no network.
        files = sorted(folder.iterdir(), key=lambda file: file.name == "buses.csv")
        return {out / file.name: file.read_bytes() for file in files}
