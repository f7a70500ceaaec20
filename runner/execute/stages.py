"""Which job follows which: generate a set, evaluate it, plot it. What is stored is skipped."""

from collections import Counter
from collections.abc import Callable, Iterator

from evaluation.grid import describe
from runner.execute.backlog import Backlog
from runner.execute.jobs import Evaluate, Generate, Job, Optimise, Plot, describe_change, failure
from runner.plan.plan import PlannedSet
from runner.store.journal import Kind, Record
from runner.store.results import Results

_GRACE_SHARE, _GRACE_SECONDS = 0.5, 30  # HiGHS without a start overruns its limit by this much


class Stages:
    """Puts each set's next jobs in the backlog as soon as they are possible.

    A job that several sets need, as when two cases have the same rows, runs once for all of them.
    """

    def __init__(self, results: Results, finished: Callable[[PlannedSet], None]) -> None:
        self.backlog = Backlog()
        self.to_do: Counter[Kind] = Counter()
        """Jobs that have not ended, including the evaluations of sets that do not exist yet."""
        self.budgets = 0.0
        """The sum of the time limits of the sets that were missing at the start."""
        self.failures: list[str] = []
        self.undrawn: list[str] = []
        """The plots that failed, which cost no result."""
        self._results, self._plan, self._store = results, results.plan, results.store
        self._timeout = self._plan.experiment.job_timeout
        wanted = self._plan.experiment.plots and self._plan.experiment.track_sets
        self._plotting = wanted and self._plan.variants[0].draws
        self._finished = finished
        self._failed: set[str] = set()
        self._waiting: dict[str, list[PlannedSet]] = {}
        """By a job's id, the sets that go on when it has ended."""
        self._open: Counter[str] = Counter()
        """By a set's key, how many jobs it waits for."""
        self._optima = [list(self._optimise(case)) for case in range(len(self._plan.cases))]
        for job in self._missing([job for jobs in self._optima for job in jobs]):
            self._add(job)
        # Seed by seed, so that early results and early estimates of time cover the whole grid.
        for planned, *_ in sorted(self._plan.sharing.values(), key=lambda same: same[0].seed or 0):
            self._advance(planned)

    def record(self, job: Job, record: Record) -> None:
        """Store a job's result, and go on from it."""
        record = self._checked(record)
        self._store[job.kind].append(job.id, record)
        self.to_do[job.kind] -= 1
        waiting = self._waiting.pop(job.id)
        if record["status"] == "failed":
            self._failed.add(job.id)
            said = self.undrawn if isinstance(job, Plot) else self.failures
            said.append(f"{self._name(job, waiting)}: {record['message']}")
        for planned in waiting:
            self.to_do["evaluations"] -= len(planned.variants) * isinstance(job, Generate)
            self._open[planned.key] -= 1
            if not self._open[planned.key]:
                self._advance(planned)

    def counts(self) -> str:
        """Say how many sets have been made and solved."""
        sets, solutions = len(self._plan.sharing), self._plan.solutions
        made, solved = sets - self.to_do["sets"], solutions - self.to_do["evaluations"]
        return f"{made:,}/{sets:,} sets, {solved:,}/{solutions:,} solved"

    def unplanned_seconds(self) -> float:
        """Estimate the work that will follow from the sets that do not exist yet."""
        each = self._plan.solutions / len(self._plan.sharing) * self.backlog.expected("evaluations")
        each += self.backlog.expected("plots") * self._plotting
        return self.to_do["sets"] * each

    def _checked(self, record: Record) -> Record:
        """Give the record, or a failure if its job saw other files than the driver does."""
        # A copy may also lack what the code only listed, or left to a native library.
        kinds = ["read", "named"] if record.pop("on_copy", False) else ["read"]
        for path, then in self._plan.changed_inputs(record, kinds).items():
            return failure(describe_change(path, then))
        return record

    def _advance(self, planned: PlannedSet) -> None:
        """Wait for the first stage of the set that has jobs to do, or else call it finished."""
        jobs = next(filter(None, map(self._missing, self._stages(planned))), [])
        for job in jobs:
            self._add(job)
            self._waiting[job.id].append(planned)
            self.to_do["evaluations"] += len(planned.variants) * isinstance(job, Generate)
        self._open[planned.key] = len(jobs)
        if not jobs:
            self._finished(planned)

    def _missing(self, jobs: list[Job]) -> list[Job]:
        return [j for j in jobs if not (self._store[j.kind].done(j.id) or j.id in self._failed)]

    def _add(self, job: Job) -> None:
        if job.id not in self._waiting:
            self._waiting[job.id] = []
            self.to_do[job.kind] += 1
            self.budgets += job.time_limit or 0
            self.backlog.add(job)

    def _stages(self, planned: PlannedSet) -> Iterator[list[Job]]:
        """Yield the jobs of each stage. A stage is only asked for once those before it are over."""
        where, limit = (
            (planned.case.number, planned.series.number),
            planned.series.selector.time_limit,
        )
        hard_limit = limit * (1 + _GRACE_SHARE) + _GRACE_SECONDS if limit else self._timeout
        used = tuple(planned.variants) if planned.series.selector.method.uses_problem else ()
        seed = planned.seed or 0
        yield [Generate(planned.id, hard_limit, *where, planned.size, seed, limit, used)]

        record = self._store["sets"].get(planned.id) or {}
        if "indices" not in record:
            return
        chosen = record["indices"], record["probabilities"]
        identities = self._results.evaluation_ids(planned, record)
        yield self._optima[planned.case.number] + [
            Evaluate(
                identity,
                self._timeout,
                planned.id,
                *where,
                variant,
                *chosen,
                record.get("assignment"),
            )
            for variant, identity in zip(planned.variants, identities, strict=True)
        ]

        if self._plotting and (result := self._results.of(planned)) and result.scores:
            rows = [{"size": planned.size, **row} for row in result.score_rows]
            tables = rows, self._results.optimum_rows(planned.case)
            title = f"{planned.series.selector.method.name}, dimension {planned.case.dimension}"
            identity = self._results.plot_id(result)
            yield [Plot(identity, self._timeout, *tables, f"{title}, {planned.size_and_seed}")]

    def _optimise(self, case: int) -> Iterator[Job]:
        for number, variant in enumerate(
            self._plan.variants if self._plan.experiment.optimum else []
        ):
            identity = self._results.optimum_id(self._plan.cases[case], variant)
            yield Optimise(identity, self._timeout, case, number)

    def _name(self, job: Job, waiting: list[PlannedSet]) -> str:
        if isinstance(job, Optimise):
            variant = describe(self._plan.variants[job.variant].columns)
            return f"the optimum at {self._plan.cases[job.case].title}, {variant}".rstrip(", ")
        stage = {"evaluations": "evaluating ", "plots": "plotting "}.get(job.kind, "")
        return f"{stage}{waiting[0].name}"
