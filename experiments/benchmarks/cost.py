"""What `problem-driven` costs, against solving on all rows. Each side has a process of its own."""

import resource
import sys
import time
from collections.abc import Iterator
from typing import Any

import pandas as pd
import psutil

from evaluation import load_problem
from experiments.benchmarks.measure import Measurement, apart, at_most, timed
from methods import Rows, Scenarios, select, select_periods
from methods.errors import NoOptimumError
from methods.problem import shortfall

_SIZE, _PENALTIES, _LEAD = 10, (30, 300), 5
_MEMORY_SHARE = 0.7


def measure_cost(model: str, table: pd.DataFrame, seconds: float) -> Iterator[Measurement]:
    """Select ten rows and solve on them, or solve on all for at most `seconds`. In CPU time."""
    for penalty in _PENALTIES:
        what = f"{len(table):,} rows, penalty {penalty}"
        (ours, value, proven, sense), _ = apart(_select_and_solve, model, table, penalty)
        bound = "" if proven is None else f", proven within {proven:.2%}"
        yield Measurement(f"{what}: ten rows", f"{value:.6g} in {ours:.0f} s{bound}")
        (theirs, best, gap), peak = apart(_solve_whole, model, table, penalty, seconds)
        found = "no solution within the time and memory" if best is None else f"{best:.6g}"
        stopped = f", stopped at a gap of {gap:.2%}" if gap else ""
        yield Measurement(f"{what}: all rows", f"{found} in {theirs:.0f} s, {peak:.1f} GB{stopped}")
        if best is not None and not gap:
            error = 100 * shortfall(sense, value, best) / abs(best)
            yield at_most(f"{what}: error against all rows", error, 0.1, "%")
            yield at_most(f"{what}: time against all rows", ours / theirs, 1 / _LEAD, "×")


def measure_spreading(model: str, days: pd.DataFrame) -> Iterator[Measurement]:
    """Select days with one worker and with two. In wall time, with the workers' start."""
    (one, alone), _ = apart(_time_selecting, model, days, 1)
    (two, shared), _ = apart(_time_selecting, model, days, 2)
    yield Measurement("two workers' set", "the same" if alone == shared else "ANOTHER")
    result = f"{one:.0f} s → {two:.0f} s: {one / two:.2f}×"
    yield Measurement("one worker → two", result, "≥ 1.7×", alone == shared and one / two >= 1.7)


def _select_and_solve(model: str, table: pd.DataFrame, penalty: float) -> tuple[Any, ...]:
    rows, (problem,) = Rows.of(table), load_problem(model, penalty=penalty)
    began = time.process_time()
    chosen = select(rows, _SIZE, "problem-driven", problem=problem)
    decision = problem.solve(Scenarios.among(rows, chosen.indices, chosen.probabilities)).decision
    seconds = time.process_time() - began
    return seconds, problem.evaluate(decision, rows).value, chosen.gap, problem.sense


def _solve_whole(
    model: str, table: pd.DataFrame, penalty: float, seconds: float
) -> tuple[float, float | None, float]:
    (problem,) = load_problem(model, penalty=penalty, solve_time_limit=seconds)
    if sys.platform == "linux":  # so that a large model fails by itself, and the machine goes on
        room = int(_MEMORY_SHARE * psutil.virtual_memory().total)
        resource.setrlimit(resource.RLIMIT_AS, (room, room))
    began = time.process_time()
    try:
        solution = problem.solve(Scenarios.whole(Rows.of(table)))
    except Exception as error:
        causes = error, error.__cause__, error.__context__
        if not any(isinstance(each, NoOptimumError | MemoryError) for each in causes):
            raise
        return time.process_time() - began, None, 0.0
    return time.process_time() - began, solution.value, solution.gap


def _time_selecting(model: str, days: pd.DataFrame, workers: int) -> tuple[float, Any]:
    problem = load_problem(model)
    seconds, chosen = timed(
        lambda: select_periods(days, _SIZE, "problem-driven", problem=problem, workers=workers)
    )
    return seconds, (chosen.indices.tolist(), chosen.probabilities.tolist())
