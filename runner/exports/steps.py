"""The chosen periods, with a line per time step: as they are, and weighted for PyPSA."""

import pandas as pd

from methods import InputError, PeriodSelection
from runner.exports.settings import ExportSettings
from runner.writing.spreadsheet import frame_csv

_HOURS_A_YEAR = 8760


def write_steps(selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings) -> bytes:
    head, values = _oldest_first(selection, table)
    starts = pd.DatetimeIndex(head["scenario"])
    scenarios = starts.strftime("%Y-%m-%d") if starts.is_normalized else _written(head["scenario"])
    return _side_by_side(head.assign(scenario=scenarios, time=_written(head["time"])), values)


def write_snapshots(
    selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings
) -> bytes:
    """Costs and energy count for the hours that a step stands for; storage, for those it lasts."""
    head, values = _oldest_first(selection, table)
    shares = head["probability"]
    if selection.seasons:
        shares = shares * head["season"].map(selection.season_shares)
    hours = _HOURS_A_YEAR * shares / shares.sum()
    weightings = {"objective": hours, "stores": selection.step_hours, "generators": hours}
    return _side_by_side(pd.DataFrame({"snapshot": _written(head["time"])} | weightings), values)


def _oldest_first(
    selection: PeriodSelection, table: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The selection's columns and the table's, split by position since names may repeat."""
    lines = selection.apply(table)
    split = lines.shape[1] - table.shape[1]
    order = lines.iloc[:, :split].sort_values("time").index
    return lines.iloc[order, :split], lines.iloc[order, split:]


def _written(times: "pd.Series[pd.Timestamp]") -> "pd.Series[str]":
    return times.dt.strftime("%Y-%m-%d %H:%M:%S" if times.dt.second.any() else "%Y-%m-%d %H:%M")


def _side_by_side(head: pd.DataFrame, values: pd.DataFrame) -> bytes:
    if taken := [name for name in values.columns if name in head.columns]:
        raise InputError(f'the output has its own column "{taken[0]}". Rename the one in the data.')
    return frame_csv(pd.concat([head, values], axis=1))
