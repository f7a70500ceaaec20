"""The store as one plan sees it. Records of other experiments are simply never asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluation.grid import describe
from methods import Rows
from methods.problem import shortfall
from runner.plan.columns import Variant, column_name
from runner.plan.identity import identify
from runner.plan.plan import Plan, PlannedSet
from runner.store.journal import Record, Store

Row = dict[str, Any]

SET_FIGURES = "seconds", "wasserstein", "moment_distance", "bound", "effective_size"


@dataclass(frozen=True)
class SetResult:
    """Everything that is known of one set."""

    planned: PlannedSet
    record: Record
    evaluations: list[tuple[Variant, Record]]
    scores: list[tuple[Variant, Row]]
    """For each variant that was solved, the figures of its row in `results.csv`."""

    @property
    def selected(self) -> bool:
        return "indices" in self.record

    @property
    def status(self) -> str:
        return "failed" if len(self.scores) < len(self.evaluations) else self.record["status"]

    @property
    def message(self) -> str:
        for variant, record in self.evaluations:
            if record["status"] == "failed":
                where = f" at {describe(variant.columns)}" if variant.columns else ""
                return f"evaluation{where}: {record['message']}"
        return self.record.get("message", "")

    @property
    def score_rows(self) -> list[Row]:
        return [{**variant.columns, **score} for variant, score in self.scores]


class Results:
    def __init__(self, plan: Plan, store: Store) -> None:
        self.plan, self.store = plan, store
        self._options = {name for series in plan.series for name in series.columns}
        self._optima: dict[tuple[int, str], Record] = {}

    def optimum_id(self, dimension: int, variant: Variant) -> str:
        return identify(variant.id, self.plan.data.samples[dimension].judge_id)

    def evaluation_ids(self, planned: PlannedSet, record: Record) -> list[str]:
        """One for each variant. A time-limited set may differ when made anew, so its rows count."""
        selection = identify(planned.id, record["indices"], record["probabilities"])
        judge = self.plan.data.samples[planned.dimension].judge_id
        return [identify(selection, variant.id, judge) for variant in self.plan.variants]

    def optimum(self, dimension: int, variant: Variant) -> Record | None:
        """The record of the true optimum, if it has been found."""
        if not self.plan.experiment.optimum:
            return None
        key = dimension, variant.id
        if key not in self._optima:
            record = self.store["optima"].get(self.optimum_id(dimension, variant))
            if record is None or record.get("out_of_sample") is None:
                return None
            self._optima[key] = record
        return self._optima[key]

    def optimum_rows(self, dimension: int) -> list[Row]:
        return [
            {"dimension": dimension, **variant.columns, "optimum": record["out_of_sample"]}
            | self._metrics(variant, record)
            for variant in self.plan.variants
            if (record := self.optimum(dimension, variant))
        ]

    def of(self, planned: PlannedSet) -> SetResult | None:
        """None if the set has not been tried."""
        record = self.store["sets"].get(planned.id)
        if record is None:
            return None
        identities = self.evaluation_ids(planned, record) if "indices" in record else []
        evaluations = [
            (variant, evaluation)
            for variant, identity in zip(self.plan.variants, identities, strict=False)
            if (evaluation := self.store["evaluations"].get(identity))
        ]
        scores = [
            (variant, self._score(planned.dimension, variant, evaluation))
            for variant, evaluation in evaluations
            if evaluation["status"] == "ok"
        ]
        return SetResult(planned, record, evaluations, scores)

    def each(self, *, distinct: bool = False) -> Iterator[SetResult]:
        """In the order of the tables; with `distinct`, once for labels that share a set."""
        for planned in self.plan.sets:
            first = self.plan.sharing[planned.id][0] is planned
            if (first or not distinct) and (result := self.of(planned)):
                yield result

    def scenarios(self, result: SetResult) -> Rows:
        source = self.plan.data.samples[result.planned.dimension].source
        return source.take(*(np.array(result.record[key]) for key in ("indices", "probabilities")))

    def plot_id(self, result: SetResult) -> str:
        optima = self.optimum_rows(result.planned.dimension)
        return identify(result.planned.id, sorted(map(identify, result.score_rows + optima)))

    def _score(self, dimension: int, variant: Variant, evaluation: Record) -> Row:
        value = np.nan if evaluation["out_of_sample"] is None else evaluation["out_of_sample"]
        optimum = self.optimum(dimension, variant)
        best = optimum["out_of_sample"] if optimum else np.nan
        return {
            "in_sample": evaluation["in_sample"],
            "out_of_sample": value,
            "optimum": best,
            "discretization_error": gap(variant, value, best) if optimum else np.nan,
            "infeasible_share": evaluation["infeasible_share"],
        } | self._metrics(variant, evaluation)

    def _metrics(self, variant: Variant, record: Record) -> Row:
        taken = self._options | set(variant.columns)
        return {column_name(name, taken): value for name, value in record["metrics"].items()}


def gap(variant: Variant, value: float, best: float) -> float:
    """Infinite for a decision that is infeasible, and so has no value."""
    return max(0.0, shortfall(variant.problem.sense, value, best)) if value == value else np.inf
