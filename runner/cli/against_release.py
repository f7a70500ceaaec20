"""The benchmark `release`: this code beside an earlier commit, each in processes of its own."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import FOLDER
from experiments.benchmarks.measure import Measurement, at_most, seconds_of
from experiments.datasets.returns import generate_returns
from methods import InputError
from methods.distances.wasserstein import wasserstein_distance

_HERE, _COLUMNS, _SIZE = FOLDER.parent, 25, 100
_SELECT = """
import json, resource, sys, time, numpy
from methods import select
points, size, options = numpy.load(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3])
select(points[:21_000], 2, **options)  # compiles
times = []
while sum(times) < 3:
    began = time.perf_counter()
    chosen = select(points, size, **options)
    times.append(time.perf_counter() - began)
peak = resource.getrusage(0).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)
print(json.dumps([numpy.median(times), peak, chosen.indices.tolist(), list(chosen.probabilities)]))
"""


@dataclass(frozen=True)
class _Run:
    seconds: float
    gigabytes: float
    indices: list[int]
    distance: float


def measure_release(commit: str, data: Path | None) -> Iterator[Measurement]:
    """With `data`, the paper's returns, `paper-fast` is run too."""
    archive = subprocess.run(["git", "archive", commit], cwd=_HERE, capture_output=True)
    if archive.returncode:
        raise InputError(f"this benchmark needs a clone that has the commit {commit}.")
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder, "old")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(old, filter="data")
        yield from _many_rows(old)
        yield from _limited_probabilities(old)
        if data:
            yield from _paper(old, data.absolute())


def _many_rows(old: Path) -> Iterator[Measurement]:
    now, then = _select(_HERE, 50_000), _select(old, 50_000)
    yield _faster("fast-forward, 50,000 rows", now.seconds, then.seconds, 4)
    same = now.indices == then.indices
    yield Measurement("  its picks", "the same" if same else "others", "the same", same)
    yield at_most("  its memory", now.gigabytes, 1, " GB")
    excess = _select(_HERE, 50_000, approximate=True).distance / now.distance - 1
    yield at_most("  the distance of approximate, above it", 100 * excess, 1, "%")
    million = _select(_HERE, 1_000_000, approximate=True)
    yield at_most("approximate, a million rows", million.seconds, 60, " s")
    yield at_most("  its memory", million.gigabytes, 2, " GB")


def _limited_probabilities(old: Path) -> Iterator[Measurement]:
    for mode in ("equal", "bounded"):
        (few, now), (few_then, then) = (
            [_select(code, rows, probabilities=mode) for rows in (1_000, 10_000)]
            for code in (_HERE, old)
        )
        yield _faster(f"{mode} probabilities, 10,000 rows", now.seconds, then.seconds, 3)
        yield at_most(
            "  its distance, to the earlier", round(now.distance / then.distance, 9), 1, "×"
        )
        growth = f"{now.seconds / few.seconds:.0f}× against {then.seconds / few_then.seconds:.0f}×"
        yield Measurement("  its time, to that of 1,000 rows", growth)


def _paper(old: Path, data: Path) -> Iterator[Measurement]:
    with tempfile.TemporaryDirectory() as folder:
        times, tables = [], []
        for code in (_HERE, old):
            command = "-m", "runner.sweep", "paper-fast", "--data", data, "--out"
            _run(code, *command, Path(folder, "compiling", code.name), "--seeds=1", "--sizes=10")
            out = Path(folder, code.name)
            times.append(seconds_of(lambda: _run(code, *command, out)))  # noqa: B023
            keys = ["series", "dimension", "size", "seed", "risk_weight"]
            tables.append(pd.read_csv(out / "results.csv").set_index(keys)["out_of_sample"])
    yield _faster("paper-fast", times[0], times[1], 1.5)
    others = int((~((tables[0] - tables[1]).abs() < 1e-6)).sum())
    yield Measurement(
        "  its results", f"{others:,} of {len(tables[1]):,} differ", "none", not others
    )


def _select(code: Path, rows: int, **options: Any) -> _Run:
    points = generate_returns(rows, _COLUMNS).to_numpy()
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, points)
        printed = _run(code, "-c", _SELECT, file.name, _SIZE, json.dumps(options))
    seconds, peak, indices, shares = json.loads(printed)
    weights = np.full(rows, 1 / rows)
    distance = wasserstein_distance(points, weights, np.array(indices), np.array(shares))
    return _Run(seconds, peak, indices, distance)


def _run(code: Path, *arguments: Any) -> bytes:
    """Run Python in the folder of some code, which it then imports, and give what it printed."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=code, capture_output=True, check=True).stdout


def _faster(what: str, now: float, then: float, factor: float) -> Measurement:
    result = f"{now:.3g} s against {then:.3g} s: {then / now:.2f}×"
    return Measurement(what, result, f"≥ {factor:g}×", then / now >= factor)
