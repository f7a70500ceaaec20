"""The benchmark of whole sweeps: how they scale with the number of sets, and with CPUs."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import psutil

from experiments.benchmarks.measure import Measurement, at_most

_CHEAP = "--methods", "random", "--sizes", "10", "--dimensions", "10"
_HEAVY = "--methods", "swap,k-means", "--sizes", "20,50", "--dimensions", "20"
_UNTRACKED = "--no-plots", "--no-track-sets"


@dataclass(frozen=True)
class _Usage:
    seconds: float
    driver_seconds: float
    driver_gigabytes: float


def measure_throughput(sets: int) -> Iterator[Measurement]:
    """Start-up is measured with a single seed, and taken off."""
    _sweep("--sizes", 5, "--dimensions", 5, "--seeds", 1, *_UNTRACKED)  # compiles the kernels
    fixed = _sweep(*_CHEAP, *_UNTRACKED, "--seeds", 1)
    yield Measurement("start-up and report", f"{fixed.seconds:.1f} s")
    each = {}
    for count in (sets // 10, sets):
        usage = _sweep(*_CHEAP, *_UNTRACKED, "--seeds", count)
        each[count] = (usage.seconds - fixed.seconds) / count
        yield Measurement(f"{count:,} cheap sets", f"{1000 * each[count]:.1f} ms a set")
    yield at_most("time a set, larger to smaller", each[sets] / each[sets // 10], 1.3, "×")
    yield at_most("the driver's peak memory", usage.driver_gigabytes, 1.5, " GB")
    cost = (usage.driver_seconds - fixed.driver_seconds) / sets
    yield Measurement("the driver's CPU time", f"{1000 * cost:.1f} ms a set")

    tracked = _sweep(*_CHEAP, "--seeds", sets // 50).seconds - fixed.seconds
    yield Measurement("with runs and plots", f"{1000 * tracked / (sets // 50):.1f} ms a set")

    one, two = (
        _sweep(*_HEAVY, *_UNTRACKED, "--seeds", sets // 125, "--cpus", cpus).seconds
        for cpus in (1, 2)
    )
    speed_up = (one - fixed.seconds) / (two - fixed.seconds)
    result = f"{one:.0f} s → {two:.0f} s: {speed_up:.2f}× without start-up"
    yield Measurement("one CPU → two", result, "≥ 1.7×", speed_up >= 1.7)


def _sweep(*flags: object) -> _Usage:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "runner.sweep", "--out", out, *map(str, flags)]
        began, busy, peak = time.monotonic(), 0.0, 0
        driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                busy, peak = sum(driver.cpu_times()[:2]), max(peak, driver.memory_info().rss)
            time.sleep(0.1)
        if driver.returncode:
            raise subprocess.CalledProcessError(driver.returncode, command)
        return _Usage(time.monotonic() - began, busy, peak / 1e9)
