"""Which job follows which: generate a set, evaluate it, plot it. What is stored is skipped."""

from collections import Counter, defaultdict
from collections.abc import Callable

from evaluation.grid import describe
from runner.execute.backlog import Backlog
from runner.execute.jobs import Evaluate, Generate, Job, Optimise, Plot
from runner.plan.plan import PlannedSet
from runner.store.journal import Kind, Record
from runner.store.results import Results

_GRACE_SHARE, _GRACE_SECONDS = 0.5, 30  # HiGHS without a start overruns its limit by this much


class Stages:
    """Puts each set's next jobs in the backlog as soon as they are possible."""

    def __init__(self, results: Results, finished: Callable[[PlannedSet], None]) -> None:
        self.backlog = Backlog()
        self.to_do: Counter[Kind] = Counter()
        """Jobs that have not ended, including the evaluations of sets that do not exist yet."""
        self.budgets = 0.0
        """The sum of the time limits of the sets that were missing at the start."""
        self.failures: list[str] = []
        self._results, self._plan, self._store = results, results.plan, results.store
        self._timeout = self._plan.experiment.job_timeout
        self._finished = finished
        self._open_evaluations: Counter[str] = Counter()
        self._open_optima: Counter[int] = Counter()
        self._awaiting_optima: dict[int, list[PlannedSet]] = defaultdict(list)

        if self._plan.experiment.optimum:
            self._optimise()
        # Seed by seed, so that early results and early estimates of time cover the whole grid.
        for planned, *_ in sorted(self._plan.sharing.values(), key=lambda same: same[0].seed or 0):
            self._generate(planned)

    def record(self, job: Job, record: Record) -> None:
        """Store a job's result, and go on from it."""
        self._store[job.kind].append(job.id, record)
        self.to_do[job.kind] -= 1
        if record["status"] == "failed":
            self.failures.append(f"{self._name(job)}: {record['message']}")
        match job:
            case Generate(planned=planned):
                self.to_do["evaluations"] -= len(self._plan.variants)
                self._evaluate(planned, record)
            case Evaluate(set_id=set_id):
                self._open_evaluations[set_id] -= 1
                self._plot(self._plan.sharing[set_id][0])
            case Optimise(dimension=dimension):
                self._open_optima[dimension] -= 1
                for planned in self._awaiting_optima.pop(dimension, []):
                    self._plot(planned)
            case Plot(set_id=set_id):
                self._finished(self._plan.sharing[set_id][0])

    def counts(self) -> str:
        sets = len(self._plan.sharing)
        solutions = sets * len(self._plan.variants)
        made, solved = sets - self.to_do["sets"], solutions - self.to_do["evaluations"]
        return f"{made:,}/{sets:,} sets, {solved:,}/{solutions:,} solved"

    def unplanned_seconds(self) -> float:
        """The work that will follow from the sets that do not exist yet."""
        each = len(self._plan.variants) * self.backlog.expected("evaluations")
        each += self.backlog.expected("plots") * self._plotting
        return self.to_do["sets"] * each

    @property
    def _plotting(self) -> bool:
        return self._plan.experiment.plots and self._plan.experiment.track_sets

    def _add(self, job: Job) -> None:
        self.to_do[job.kind] += 1
        self.backlog.add(job)

    def _optimise(self) -> None:
        for dimension in self._plan.data.samples:
            for number, variant in enumerate(self._plan.variants):
                identity = self._results.optimum_id(dimension, variant)
                if not self._store["optima"].done(identity):
                    self._open_optima[dimension] += 1
                    self._add(Optimise(identity, self._timeout, dimension, number))

    def _generate(self, planned: PlannedSet) -> None:
        if self._store["sets"].done(planned.id):
            self._evaluate(planned, self._store["sets"].get(planned.id) or {})
            return
        limit = planned.series.time_limit
        hard_limit = limit * (1 + _GRACE_SHARE) + _GRACE_SECONDS if limit else self._timeout
        self.budgets += limit or 0
        self.to_do["evaluations"] += len(self._plan.variants)
        self._add(Generate(planned.id, hard_limit, planned))

    def _evaluate(self, planned: PlannedSet, record: Record) -> None:
        if "indices" not in record:
            self._finished(planned)
            return
        selection = record["indices"], record["probabilities"]
        for number, identity in enumerate(self._results.evaluation_ids(planned, record)):
            if not self._store["evaluations"].done(identity):
                self._open_evaluations[planned.id] += 1
                where = planned.id, planned.dimension, number
                self._add(Evaluate(identity, self._timeout, *where, *selection))
        self._plot(planned)

    def _plot(self, planned: PlannedSet) -> None:
        if self._open_evaluations[planned.id]:
            return
        del self._open_evaluations[planned.id]
        if self._open_optima[planned.dimension]:
            self._awaiting_optima[planned.dimension].append(planned)
            return
        result = self._results.of(planned) if self._plotting else None
        identity = self._results.plot_id(result) if result and result.scores else None
        if result is None or identity is None or self._store["plots"].done(identity):
            self._finished(planned)
            return
        rows = [{"size": planned.size, **row} for row in result.score_rows]
        optima = self._results.optimum_rows(planned.dimension)
        title = f"{planned.series.method.name}, {planned.cell}"
        self._add(Plot(identity, self._timeout, planned.id, rows, optima, title))

    def _name(self, job: Job) -> str:
        if isinstance(job, Optimise):
            where = {"dimension": job.dimension, **self._plan.variants[job.variant].columns}
            return f"the optimum at {describe(where)}"
        planned = self._plan.sharing[getattr(job, "set_id", job.id)][0]
        stage = {"evaluations": "evaluating ", "plots": "plotting "}.get(job.kind, "")
        return f"{stage}{planned.name}"
