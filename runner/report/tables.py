"""The experiment as now defined, in four CSV files."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from methods.problem import shortfall
from runner.files.atomic import replacing, write_file
from runner.files.csv_tables import frame_csv, write_csv
from runner.plan.columns import GAP_COLUMNS, SCORE_COLUMNS, SET_COLUMNS, Variant
from runner.plan.plan import PlannedSet
from runner.store.results import SET_FIGURES, Results, Row, gap

TABLES = "sets.csv", "scenarios.csv", "results.csv", "decisions.csv"

_SOLVER_GAP = 1e-5


def tabulate(results: Results, run_ids: Mapping[str, str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of `sets.csv` and `results.csv`."""
    plan = results.plan
    options = list(dict.fromkeys(name for series in plan.series for name in series.columns))
    sets, scores, variants = [], [], []
    for result in results.each():
        head = _head(result.planned)
        figures = {name: result.record.get(name) for name in SET_FIGURES}
        outcome = {"status": result.status, "message": result.message}
        sets.append(head | outcome | figures | {"run_id": run_ids.get(result.planned.id)})
        scores += [head | row for row in result.score_rows]
        variants += [variant for variant, _ in result.scores]
    add_gaps(scores, variants)
    outcome_columns = ["status", "message", *SET_FIGURES, "run_id"]
    sets_table = _frame(sets, [*SET_COLUMNS, *options, *outcome_columns])
    return sets_table.astype(dict.fromkeys(SET_FIGURES, float)), _frame(
        scores, [*SET_COLUMNS, *options, *plan.variants[0].columns, *SCORE_COLUMNS]
    )


def write_tables(out: Path, results: Results, sets: pd.DataFrame, scores: pd.DataFrame) -> None:
    write_file(out / "sets.csv", frame_csv(sets))
    write_file(out / "results.csv", frame_csv(scores))
    with replacing(out / "scenarios.csv") as file:
        write_csv(file, ["set_id", "scenario", "probability"], _scenarios(results))
    with replacing(out / "decisions.csv") as file:
        header = ["set_id", "dimension", *results.plan.variants[0].columns, "name", "value"]
        write_csv(file, header, _decisions(results))


def _head(planned: PlannedSet) -> Row:
    series = planned.series
    names = planned.id, series.label, series.name, series.method.name
    values = *names, planned.dimension, planned.size, planned.seed
    return dict(zip(SET_COLUMNS, values, strict=True)) | dict(series.columns)


def _frame(rows: list[Row], first: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    columns = list(dict.fromkeys([*first, *frame.columns]))
    return frame.reindex(columns=columns).astype({"seed": "Int64"})


def _scenarios(results: Results) -> Iterator[tuple[Any, ...]]:
    for result in results.each(distinct=True):
        if result.selected:
            scenarios = results.scenarios(result)
            for label, probability in zip(
                scenarios.labels, scenarios.weights.tolist(), strict=True
            ):
                yield result.planned.id, label, probability


def _decisions(results: Results) -> Iterator[tuple[Any, ...]]:
    """The true optima come first, with `optimum` in place of a set's id."""
    optima = (
        ("optimum", dimension, variant, results.optimum(dimension, variant) or {})
        for dimension in results.plan.data.samples
        for variant in results.plan.variants
    )
    solutions = (
        (result.planned.id, result.planned.dimension, variant, evaluation)
        for result in results.each(distinct=True)
        for variant, evaluation in result.evaluations
    )
    for group in (optima, solutions):
        for owner, dimension, variant, record in group:
            for name, value in record.get("decision", {}).items():
                yield owner, dimension, *variant.columns.values(), name, value


def add_gaps(scores: list[Row], variants: list[Variant]) -> None:
    """Add `GAP_COLUMNS` to the rows, if any lacks an optimum or beats the one that it was given."""
    bests: dict[tuple[int, str], float] = {}
    trusted = True
    for row, variant in zip(scores, variants, strict=True):
        key, sense = (row["dimension"], variant.id), variant.problem.sense
        value, optimum = row["out_of_sample"], row["optimum"]
        beaten = shortfall(sense, value, optimum) < -_SOLVER_GAP * (abs(optimum) + 1)
        trusted = trusted and not beaten and not math.isnan(optimum)
        known = [each for each in (value, optimum, bests.get(key, math.nan)) if each == each]
        bests[key] = (min if sense == "min" else max)(known, default=math.nan)
    for row, variant in zip(scores, variants, strict=True) if not trusted else ():
        best = bests[row["dimension"], variant.id]
        row.update(zip(GAP_COLUMNS, (best, gap(variant, row["out_of_sample"], best)), strict=True))


def has_gaps(scores: pd.DataFrame) -> bool:
    return GAP_COLUMNS[1] in scores


def gaps_as_errors(scores: pd.DataFrame) -> pd.DataFrame:
    """The table as the report ranks it."""
    if not has_gaps(scores):
        return scores
    return scores.assign(discretization_error=scores[GAP_COLUMNS[1]], optimum=math.nan)
