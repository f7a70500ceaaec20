"""The four kinds of job, as a worker runs them. Each gives one record for the store."""

import faulthandler
import gc
import os
import time
import warnings
from abc import ABC, abstractmethod
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from evaluation import load_problem
from evaluation.scoring import score
from methods import Problem, Rows, Selection, select
from methods.data.matching import points_to_match
from methods.distances.moments import MomentOptions, Moments
from methods.distances.wasserstein import wasserstein_distance
from methods.errors import InputError, NoSelectionError, NotApplicableError, SelectionWarning
from methods.method import Options
from methods.pipeline import run_method
from runner.plan.cases import Sample
from runner.plan.plan import PlannedSet
from runner.store.journal import Kind, Record
from runner.store.results import Row

_MOST_MOMENT_COLUMNS = 500

_PREPARATION_LIMIT = 900


@dataclass(frozen=True)
class Workload:
    """What all jobs read. It goes into Ray's object store once."""

    samples: dict[int, Sample]
    problems: list[Problem]


@dataclass(frozen=True, slots=True)
class Job(ABC):
    kind: ClassVar[Kind]
    id: str
    hard_limit: float
    """Seconds from the job's own start until its worker is killed."""

    @property
    def family(self) -> str:
        """Jobs of one family take about equally long."""
        return self.kind

    @property
    def time_limit(self) -> float | None:
        """How long the job means to take, if it is one that spends a budget."""
        return None

    def prepare(self) -> None:
        """Import and compile, outside the job's limit and timing."""
        warm_up_module("evaluation.solvers.linear_program", "scipy.sparse")

    @abstractmethod
    def run(self, workload: Workload) -> Record: ...


@dataclass(frozen=True, slots=True)
class Generate(Job):
    """Stage 1: select a set, and measure its distances from the data."""

    kind = "sets"
    planned: PlannedSet

    @property
    def family(self) -> str:
        return self.planned.series.id

    @property
    def time_limit(self) -> float | None:
        return self.planned.series.time_limit

    def prepare(self) -> None:
        method = self.planned.series.method
        warm_up_method("random" if method.external else method.name)

    def run(self, workload: Workload) -> Record:
        planned, series = self.planned, self.planned.series
        rows = workload.samples[planned.dimension].source
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            began = time.perf_counter()
            try:
                chosen = run_method(
                    series.method,
                    series.options,
                    rows,
                    planned.size,
                    planned.seed or 0,
                    workload.problems,
                )
            except NotApplicableError as error:
                return {"status": "skipped", "message": str(error)}
            seconds = time.perf_counter() - began
        return {
            "status": chosen.status,
            "seconds": seconds,
            **_distances(rows, chosen),
            "bound": chosen.bound,
            "effective_size": chosen.effective_size,
            "indices": chosen.indices.tolist(),
            "probabilities": chosen.probabilities.tolist(),
        }


def _distances(rows: Rows, chosen: Selection) -> Record:
    """Measured in the same way for every method, whatever it matched on."""
    points, _ = points_to_match(rows, Options(), scale_free=True)
    selection = chosen.indices, chosen.probabilities
    moment_distance = None
    if points.shape[1] <= _MOST_MOMENT_COLUMNS:
        moment_distance = Moments.of(points, rows.weights, MomentOptions()).distance(*selection)
    return {
        "wasserstein": wasserstein_distance(points, rows.weights, *selection),
        "moment_distance": moment_distance,
    }


@dataclass(frozen=True, slots=True)
class Evaluate(Job):
    """Stage 2: solve one variant on a set, and judge the decision on the data."""

    kind = "evaluations"
    set_id: str
    dimension: int
    variant: int
    indices: list[int]
    probabilities: list[float]

    def run(self, workload: Workload) -> Record:
        sample, problem = workload.samples[self.dimension], workload.problems[self.variant]
        scenarios = sample.source.take(np.array(self.indices), np.array(self.probabilities))
        scored = score(problem, problem.solve(scenarios), sample.judge)
        return {"status": "ok", "set_id": self.set_id, **asdict(scored)}


@dataclass(frozen=True, slots=True)
class Optimise(Job):
    """Solve one variant on all the rows that judge the sets."""

    kind = "optima"
    dimension: int
    variant: int

    def run(self, workload: Workload) -> Record:
        rows, problem = workload.samples[self.dimension].judge, workload.problems[self.variant]
        solution = problem.optimum(rows)
        if solution is None:
            return {"status": "skipped", "message": "the problem offers no optimum"}
        return {"status": "ok", **asdict(score(problem, solution, rows))}


@dataclass(frozen=True, slots=True)
class Plot(Job):
    """Draw the problem's own figure of one set, for its MLflow run."""

    kind = "plots"
    set_id: str
    results: list[Row]
    optima: list[Row]
    title: str

    def prepare(self) -> None:
        warm_up_module("evaluation.figures")

    def run(self, workload: Workload) -> Record:
        from evaluation.figures import render

        tables = pd.DataFrame(self.results), pd.DataFrame(self.optima)
        figure = workload.problems[0].plot(*tables, self.title)
        if figure is None:
            return {"status": "skipped"}
        return {"status": "ok", "png": b64encode(render(figure, "png")).decode()}


def run_batch(workload: Workload, jobs: list[Job]) -> Iterator[tuple[Record, float] | None]:
    """Yield None as the first job starts, then each job's record and seconds.

    A result also marks the next job's start, so the driver always knows which job a dead worker
    was running, and since when.
    """
    with _killed_after(_PREPARATION_LIMIT):
        for job in jobs:
            job.prepare()
    yield None
    for job in jobs:
        began = time.perf_counter()
        try:
            with _killed_after(job.hard_limit):
                record = job.run(workload)
        except (InputError, NoSelectionError) as error:
            record = failure(str(error))
        except (Exception, SystemExit) as error:
            record = failure(f"{type(error).__name__}: {error}")
        yield record, time.perf_counter() - began


def failure(message: str) -> Record:
    return {"status": "failed", "message": message}


@contextmanager
def _killed_after(seconds: float) -> Iterator[None]:
    """Unlike a Python timer, this one fires while native code holds the interpreter."""
    with Path(os.devnull).open("wb") as nowhere:
        faulthandler.dump_traceback_later(min(seconds, 2**31), exit=True, file=nowhere)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()


@cache
def warm_up_module(*names: str) -> None:
    for name in names:
        import_module(name)


@cache
def warm_up_method(name: str) -> None:
    points = np.random.default_rng(0).normal(0, 0.1, (7, 2))
    problem = load_problem("portfolio", cap=1, risk_weight=0.5)
    for mode in ("free", "bounded", "equal"):
        chosen = select(points, 2, name, probabilities=mode, problem=problem)
    wasserstein_distance(points, np.full(7, 1 / 7), chosen.indices, chosen.probabilities)
    gc.freeze()  # or some job would pay for a sweep over all that was just imported
