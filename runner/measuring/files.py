"""Time and memory of reading generated files, each in a process of its own, on all cores."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Measurement, apart, at_most, race, seconds_of
from experiments.datasets.weather import generate_weather
from methods import select_periods
from runner.reading.entry import read_data
from runner.reading.options import ReadOptions

_SHAPES = (225_000, 50), (2_000_000, 4), (6_000, 2_000)  # each about 100 MB
_YEARS, _SERIES, _DAYS = 40, 100, 20


def measure_reading() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "generated.csv")
        for rows, columns in _SHAPES:
            apart(_write_noise, path, rows, columns)
            (ours, alike, bare), _ = apart(_race_pandas, path)
            what = f"{path.stat().st_size / 1e6:.0f} MB, {rows:,} × {columns:,}, {ours:.2f} s"
            yield at_most(f"{what}: to pandas, with times", ours / alike, 2, "×")
            yield at_most(f"{what}: to pandas, times left as text", ours / bare, 2, "×")
        rows, columns = _SHAPES[0]
        for footer, kind in ("", "clean"), ("\nSource: generated\n", "with a footer"):
            for count in (rows // 10, rows, 10 * rows):
                apart(_write_noise, path, count, columns, footer)
                seconds, peak = apart(_time_reading, path)
                what = f"{path.stat().st_size / 1e6:.0f} MB, {kind}"
                yield Measurement(what, f"{seconds:.2f} s, {peak:.2f} GB")


def measure_decades() -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        apart(_write_weather, path := Path(folder, "generated.csv"))
        seconds, peak = apart(_time_selecting, path)
    what = f"reading {_YEARS} years of hours by {_SERIES} columns, and choosing {_DAYS} days"
    met = seconds <= 60 and peak <= 2
    yield Measurement(what, f"{seconds:.3g} s, {peak:.2f} GB", "≤ 60 s, 2 GB", met)


def _write_noise(path: Path, rows: int, columns: int, footer: str = "") -> None:
    values = np.random.default_rng(0).normal(0, 100, (rows, columns)).round(4)
    times = pd.date_range("2000-01-01", periods=rows, freq="15min", name="time")
    pd.DataFrame(values, times).add_prefix("series ").to_csv(path)
    with path.open("a") as file:
        file.write(footer)


def _write_weather(path: Path) -> None:
    regions = (generate_weather(round(365.25 * _YEARS), seed) for seed in range(_SERIES // 4))
    pd.concat((each.add_suffix(f"-{n}") for n, each in enumerate(regions)), axis=1).to_csv(path)


def _read(path: Path) -> pd.DataFrame:
    return read_data([path], ReadOptions()).frame


def _race_pandas(path: Path) -> list[float]:
    alike = partial(pd.read_csv, path, index_col=0, parse_dates=True)
    return race(partial(_read, path), alike, partial(pd.read_csv, path))


def _time_reading(path: Path) -> float:
    return seconds_of(partial(_read, path))


def _time_selecting(path: Path) -> float:
    return seconds_of(lambda: select_periods(_read(path), _DAYS))
