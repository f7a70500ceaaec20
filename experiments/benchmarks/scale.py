"""Time and memory at N and 10 N generated rows, each in a process of its own, on all cores."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from experiments.benchmarks.measure import Measurement, apart, seconds_of
from experiments.datasets.returns import generate_returns
from methods import select

_COLUMNS, _SIZE = 25, 100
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
            apart(_select_rows, method, count) for count in (rows // 10, rows)
        ]
        result = " → ".join(f"{seconds:.3g} s, {memory:.2f} GB" for seconds, memory in pair)
        yield Measurement(
            f"{method}, N = {rows // 10:,} → {rows:,}",
            f"{result}: {long / short:.0f}×",
            f"≤ {_MOST_GIGABYTES} GB",
            peak <= _MOST_GIGABYTES,
        )


def _select_rows(method: str, rows: int) -> float:
    points = generate_returns(rows, _COLUMNS).to_numpy()
    select(points[:20], 2, method)
    return seconds_of(partial(select, points, _SIZE, method, **_METHODS[method]))
