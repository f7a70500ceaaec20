"""How often the paired 95% interval holds the true difference, on generated data."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import signal, stats

from evaluation.statistics.paired import paired_interval
from experiments.benchmarks.measure import Measurement

Draws = NDArray[np.float64]
Simulation = Callable[[np.random.Generator, tuple[int, int]], Draws]
"""Returns differences whose expectation is 0, as (replications, units)."""

_UNITS = 3, 4, 5, 6, 8, 12
_TARGET = 0.9
_TRAIN, _TEST, _SIZE = 100, 50, 10
_CRITICAL_RATIO = 0.8


def _autoregressive(rng: np.random.Generator, shape: tuple[int, int], memory: float) -> Draws:
    """Stationary standard normal series, in which neighbours correlate by `memory`."""
    shocks = rng.normal(size=shape)
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], shocks)


def _log_normal(rng: np.random.Generator, shape: tuple[int, int]) -> Draws:
    return rng.lognormal(size=shape) - np.exp(0.5)


def _backtest(rng: np.random.Generator, shape: tuple[int, int], memory: float = 0.9) -> Draws:
    """A newsvendor's cost with a random set, minus that with all rows, over rolling folds.

    Demand is log-normal and autoregressive, and each fold selects from all the rows before it. The
    differences are centred on their mean over all replications.
    """
    count, folds = shape
    demand = np.exp(_autoregressive(rng, (count, _TRAIN + folds * _TEST), memory) / 2)
    differences = np.empty(shape)
    for fold in range(folds):
        origin = _TRAIN + fold * _TEST
        train, test = demand[:, :origin], demand[:, origin : origin + _TEST]
        chosen = rng.permuted(train, axis=1)[:, :_SIZE]
        differences[:, fold] = _newsvendor_cost(chosen, test) - _newsvendor_cost(train, test)
    return differences - differences.mean()


def _newsvendor_cost(scenarios: Draws, test: Draws) -> Draws:
    order = np.quantile(scenarios, _CRITICAL_RATIO, axis=1, method="inverted_cdf", keepdims=True)
    short = test - order
    return np.maximum(_CRITICAL_RATIO * short, (_CRITICAL_RATIO - 1) * short).mean(axis=1)


SIMULATIONS: dict[str, Simulation] = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy tails (t with 3 degrees)": lambda rng, shape: rng.standard_t(3, shape),
    "exponential errors against a fixed one": lambda rng, shape: rng.exponential(size=shape) - 1,
    "log-normal errors against a fixed one": _log_normal,
    "log-normal errors, one three times the other": (
        lambda rng, shape: 3 * _log_normal(rng, shape) - _log_normal(rng, shape)
    ),
    "backtest on rows that correlate by 0.9": _backtest,
    "backtest on rows that correlate by 0.98": lambda rng, shape: _backtest(rng, shape, 0.98),
    "neighbouring folds that correlate by 0.3": lambda rng, shape: _autoregressive(rng, shape, 0.3),
}
_LIMITS: dict[str, Simulation] = {
    "neighbouring folds that correlate by 0.7": lambda rng, shape: _autoregressive(rng, shape, 0.7),
    "a loss of 20 deviations in 1 unit of 20": (
        lambda rng, shape: rng.normal(size=shape) + 20 * (rng.random(shape) < 0.05) - 1
    ),
}
"""Where the interval is known to fall short. These have no target."""


def coverage(differences: Draws) -> float:
    """The share of the replications whose interval holds 0."""
    intervals = map(paired_interval, differences)
    return float(np.mean([each.low <= 0 <= each.high for each in intervals]))


def measure_paired_coverage(replications: int = 4000) -> Iterator[Measurement]:
    """Yield each simulation's coverage at 3 to 12 units, beside that of Student's interval."""
    for name, simulate in (SIMULATIONS | _LIMITS).items():
        ours, students = [], []
        for units in _UNITS:
            differences = simulate(np.random.default_rng(units), (replications, units))
            ours.append(coverage(differences))
            students.append((stats.ttest_1samp(differences, 0, axis=1).pvalue >= 0.05).mean())
        what = f"Paired interval, {_UNITS[0]} to {_UNITS[-1]} units: {name}"
        result = f"{min(ours):.1%} to {max(ours):.1%}"
        result += f" (Student's: {min(students):.1%} to {max(students):.1%})"
        if name in _LIMITS:
            yield Measurement(what, result)
        else:
            yield Measurement(what, result, f"≥ {_TARGET:.0%}", min(ours) >= _TARGET)
