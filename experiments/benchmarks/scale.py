"""Time and memory at N and 10 N generated rows, each in a process of its own, on all cores."""

import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import pandas as pd

from experiments.benchmarks.measure import Measurement, seconds_of
from experiments.datasets.returns import generate_returns
from experiments.datasets.weather import generate_weather
from methods import select, select_periods

_COLUMNS, _SIZE = 25, 100
_YEARS, _SERIES, _DAYS = 40, 100, 20
_MOST_GIGABYTES = 2
_METHODS: dict[str, dict[str, Any]] = {
    "fast-forward": {},
    "backward-reduction": {},
    "swap": {"starts": 1, "shakes": 0},
    "wasserstein-heuristic": {},
    "k-means": {},
    "sample-wasserstein": {},
    "sample-moments": {},
    "moment-search": {},
}


def measure_scale(rows: int) -> Iterator[Measurement]:
    """The larger table has `rows` rows."""
    for method in _METHODS:
        (short, _), (long, peak) = pair = [
            _apart(_select_rows, method, count) for count in (rows // 10, rows)
        ]
        result = " → ".join(f"{seconds:.3g} s, {memory:.2f} GB" for seconds, memory in pair)
        yield Measurement(
            f"{method}, N = {rows // 10:,} → {rows:,}",
            f"{result}: {long / short:.0f}×",
            f"≤ {_MOST_GIGABYTES} GB",
            peak <= _MOST_GIGABYTES,
        )


def measure_decades() -> Iterator[Measurement]:
    what = f"fast-forward, {_DAYS} days of {_YEARS} years of hours by {_SERIES} columns"
    seconds, peak = _apart(_select_days)
    met = seconds <= 60 and peak <= _MOST_GIGABYTES
    yield Measurement(what, f"{seconds:.3g} s, {peak:.2f} GB", f"≤ 60 s, {_MOST_GIGABYTES} GB", met)


def _apart(timed: Callable[..., float], *arguments: Any) -> tuple[float, float]:
    """The seconds that `timed` gives, and the peak gigabytes of its process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(timed, *arguments).result(), process.submit(_peak).result()


def _peak() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _select_rows(method: str, rows: int) -> float:
    points = generate_returns(rows, _COLUMNS).to_numpy()
    select(points[:20], 2, method)
    return seconds_of(partial(select, points, _SIZE, method, **_METHODS[method]))


def _select_days() -> float:
    regions = (generate_weather(round(365.25 * _YEARS), seed) for seed in range(_SERIES // 4))
    table = pd.concat((each.add_suffix(f"-{n}") for n, each in enumerate(regions)), axis=1)
    return seconds_of(partial(select_periods, table, _DAYS))
