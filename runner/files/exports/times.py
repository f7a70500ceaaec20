"""A long table for TIMES: shares of each series by time slice, and its availability factor."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError, PeriodSelection
from methods.arrays import Matrix
from runner.files.csv_tables import csv_bytes
from runner.files.exports.periods import ExportSettings, pair_seasons

_HEADER = "Param", "Region", "Technology", "TimeSlice", "Scenario", "Production"
SEASON_CODES = {"winter": "WI", "spring": "SP", "summer": "SU", "fall": "FA", "autumn": "FA"}


def write_time_slices(
    selection: PeriodSelection, table: pd.DataFrame, settings: ExportSettings
) -> bytes:
    paired = pair_seasons(selection, settings.seed, "TIMES")
    steps = range(1, selection.steps + 1)
    slices = [f"{code}_{step:02}" for code in _season_codes(selection) for step in steps]
    periods = period_values(selection, table)
    years = np.concatenate([periods[positions] for positions in paired.values()], axis=1)
    return csv_bytes(_HEADER, _lines(years, series_names(table, settings.region), slices))


def _season_codes(selection: PeriodSelection) -> list[str]:
    """Give the seasons' codes. They must be equally long, since every slice counts the same."""
    seasons = selection.season_months
    codes = [SEASON_CODES.get(name.lower(), "") for name in seasons]
    if sorted(codes) != ["FA", "SP", "SU", "WI"] or {len(m) for m in seasons.values()} != {3}:
        raise InputError(
            "TIMES needs a winter, spring, summer and fall of three months each. "
            "Select with --seasons meteorological or quarters."
        )
    return codes


def period_values(selection: PeriodSelection, table: pd.DataFrame) -> Matrix:
    """Give the chosen periods as (periods, steps, series), and refuse negative values."""
    values = selection.apply(table).iloc[:, -table.shape[1] :].to_numpy(float)
    if (negative := (values < 0).any(axis=0)).any():
        raise InputError(
            f'column "{table.columns[int(negative.argmax())]}" has negative values, so it cannot '
            "be split into fractions for TIMES. Leave it out."
        )
    return values.reshape(-1, selection.steps, table.shape[1])


def series_names(table: pd.DataFrame, region: str) -> list[tuple[str, str]]:
    """Give each column's region and technology, from its name if all are like FILE/COLUMN."""
    parts = [str(name).partition("/") for name in table.columns]
    if all(file and column for file, _, column in parts):
        return [(column, file) for file, _, column in parts]
    return [(region, str(name)) for name in table.columns]


def _lines(
    years: Matrix, series: list[tuple[str, str]], slices: list[str]
) -> Iterator[tuple[Any, ...]]:
    """Yield the table's lines from `years`, which is (scenarios, slices, series)."""
    scenarios = [f"SW2-{number:03}" for number in range(1, len(years) + 1)]
    for scenario, year in zip(scenarios, years, strict=True):
        for names, mean in zip(series, year.mean(axis=0).tolist(), strict=True):
            yield "S_NCAP_AFS", *names, None, scenario, mean
    # Fractions must sum to 1 even for a series that is 0 throughout.
    shapes = np.where(years.any(axis=1, keepdims=True), years, 1)
    for scenario, year in zip(scenarios, shapes / shapes.sum(axis=1, keepdims=True), strict=True):
        for names, fractions in zip(series, year.T.tolist(), strict=True):
            for name, fraction in zip(slices, fractions, strict=True):
                yield "S_COM_FR", *names, name, scenario, fraction
