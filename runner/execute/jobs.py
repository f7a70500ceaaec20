"""The four kinds of job, and how a worker runs them. Each gives one record for the store."""

import gc
import os
import pickle
import time
import warnings
from abc import ABC, abstractmethod
from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from evaluation import load_problem
from evaluation.problems import DEFAULT_PROBLEM
from evaluation.scoring import distances, score
from methods import (
    InputError,
    NoSelectionError,
    NotApplicableError,
    Problem,
    Rows,
    SelectionWarning,
)
from methods.pipeline import Selector
from methods.users.code import UserCode
from runner.plan.cases import Case
from runner.plan.guard import killed_after
from runner.plan.plan import Plan
from runner.store.journal import Kind, Record
from runner.store.results import Row, versions

_PREPARATION_LIMIT = 900
_workloads: dict[str, "Workload"] = {}


@dataclass(frozen=True)
class Workload:
    """What all jobs read. A job names its case, selector and variant by their positions here."""

    cases: list[Case]
    selectors: list[Selector]
    problems: list[Problem]
    codes: dict[str, UserCode]
    method_ids: list[str]
    variant_ids: list[str]
    folder: Path
    """The driver's working folder, from which a user's code may read."""

    @classmethod
    def of(cls, plan: Plan) -> "Workload":
        selectors = [series.selector for series in plan.series]
        problems = [variant.problem for variant in plan.variants]
        ids = [each.code_id for each in plan.series], [each.id for each in plan.variants]
        return cls(plan.cases, selectors, problems, plan.codes, *ids, Path.cwd())


@dataclass(frozen=True, slots=True)
class Job(ABC):
    """One record's worth of work."""

    kind: ClassVar[Kind]
    id: str
    hard_limit: float
    """Seconds from the job's own start until its worker is killed."""

    @property
    def family(self) -> str:
        """A name shared by jobs that take about equally long."""
        return self.kind

    @property
    def time_limit(self) -> float | None:
        """How long the job means to take, if it is one that spends a budget."""
        return None

    def prepare(self, workload: Workload) -> None:
        """Import and compile, outside the job's limit and timing."""
        import_module("evaluation.solvers.linear_program")
        import_module("scipy.sparse")

    def depends_on(self, workload: Workload) -> list[str]:
        """Give the ids of the methods and variants whose code it runs."""
        return [workload.variant_ids[getattr(self, "variant", 0)]]

    @abstractmethod
    def run(self, workload: Workload) -> Record: ...


@dataclass(frozen=True, slots=True)
class Generate(Job):
    """Stage 1: select a set, and measure its distances from the data."""

    kind = "sets"
    case: int
    selector: int
    size: int
    seed: int
    budget: float | None

    @property
    def family(self) -> str:
        return f"sets of selector {self.selector}"

    @property
    def time_limit(self) -> float | None:
        return self.budget

    def prepare(self, workload: Workload) -> None:
        method = workload.selectors[self.selector].method
        _warm_up("random" if method.external else method.name)

    def depends_on(self, workload: Workload) -> list[str]:
        uses_problem = workload.selectors[self.selector].method.uses_problem
        return [workload.method_ids[self.selector], *workload.variant_ids * uses_problem]

    def run(self, workload: Workload) -> Record:
        selector, rows = workload.selectors[self.selector], workload.cases[self.case].train
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            began = time.perf_counter()
            try:
                chosen, scenarios = selector.run(rows, self.size, self.seed, workload.problems)
            except NotApplicableError as error:
                return {"status": "skipped", "message": str(error)}
            seconds = time.perf_counter() - began
        return {
            "status": chosen.status,
            "seconds": seconds,
            **distances(scenarios),
            "bound": chosen.bound,
            "effective_size": chosen.effective_size,
            "indices": chosen.indices.tolist(),
            "probabilities": chosen.probabilities.tolist(),
        }


@dataclass(frozen=True, slots=True)
class Evaluate(Job):
    """Stage 2: solve one variant on a set, and judge the decision on the case's test rows."""

    kind = "evaluations"
    set_id: str
    case: int
    selector: int
    variant: int
    indices: list[int]
    probabilities: list[float]

    def run(self, workload: Workload) -> Record:
        case, problem = workload.cases[self.case], workload.problems[self.variant]
        selector = workload.selectors[self.selector]
        solution = problem.solve(selector.scenarios(case.train, self.indices, self.probabilities))
        return {
            "status": "ok",
            "set_id": self.set_id,
            **asdict(score(problem, solution, case.test)),
        }


@dataclass(frozen=True, slots=True)
class Optimise(Job):
    """Solve one variant on all the rows that judge the sets."""

    kind = "optima"
    case: int
    variant: int

    def run(self, workload: Workload) -> Record:
        rows, problem = workload.cases[self.case].test, workload.problems[self.variant]
        solution = problem.optimum(rows)
        if solution is None:
            return {"status": "skipped", "message": "the problem offers no optimum"}
        return {"status": "ok", **asdict(score(problem, solution, rows))}


@dataclass(frozen=True, slots=True)
class Plot(Job):
    """Draw the problem's own figure of one set, for its MLflow run."""

    kind = "plots"
    results: list[Row]
    optima: list[Row]
    title: str

    def prepare(self, workload: Workload) -> None:
        import_module("evaluation.figures")

    def run(self, workload: Workload) -> Record:
        from evaluation.figures import render

        tables = pd.DataFrame(self.results), pd.DataFrame(self.optima)
        figure = workload.problems[0].plot(*tables, self.title)
        if figure is None:
            return {"status": "skipped"}
        return {"status": "ok", "png": b64encode(render(figure, "png")).decode()}


def attempt(job: Job, workload: Workload) -> tuple[Record, float]:
    """Run a job, and give its record, which may be of a failure, and its seconds."""
    began = time.perf_counter()
    try:
        record = job.run(workload)
    except (InputError, NoSelectionError) as error:
        record = failure(str(error))
    except (Exception, SystemExit) as error:
        record = failure(f"{type(error).__name__}: {error}")
    seconds = time.perf_counter() - began
    inputs = {
        identity: {"read": dict(code.inputs.read), "named": dict(code.inputs.named)}
        for identity in job.depends_on(workload)
        if (code := workload.codes.get(identity))
    }
    return record | {"versions": versions()} | ({"inputs": inputs} if inputs else {}), seconds


def failure(message: str) -> Record:
    """Give the record of a job that failed."""
    return {"status": "failed", "message": message}


def run_on_worker(
    key: str, fetch: Callable[[], list[Any]], batch: bytes
) -> Iterator[tuple[Record, float] | None]:
    """Yield None as the first job of a batch starts, then each job's record and seconds.

    A result also marks the next job's start, so the driver always knows which job a dead worker
    was running, and since when. `fetch` gives the pickled workload, which `key` names.
    """
    jobs, warmed = pickle.loads(batch), _warm_up.cache_info().currsize
    with killed_after(_PREPARATION_LIMIT):
        if key not in _workloads:
            head, *arrays = fetch()
            _workloads[key] = pickle.loads(head, buffers=arrays)
            with suppress(OSError):  # another node may not have it
                os.chdir(_workloads[key].folder)
        for job in jobs:
            job.prepare(_workloads[key])
    if _warm_up.cache_info().currsize > warmed:
        gc.freeze()  # or some job would pay for a sweep over all that was just imported
    yield None
    for job in jobs:
        with killed_after(job.hard_limit):
            report = attempt(job, _workloads[key])
        yield report


@cache
def _warm_up(method: str) -> None:
    """Pay for a method's imports and compilation once, so that no job's time includes them."""
    rows = Rows.of(np.random.default_rng(0).normal(0, 0.1, (7, 2)))
    problems = load_problem(DEFAULT_PROBLEM, cap=1, risk_weight=0.5)
    for mode in ("free", "bounded", "equal"):
        distances(Selector.of(method, {"probabilities": mode}).run(rows, 2, 0, problems)[1])
