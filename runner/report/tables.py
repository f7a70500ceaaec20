"""The experiment as now defined, in CSV files."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from methods import InputError
from methods.problem import shortfall
from runner.files.csv_tables import csv_bytes, frame_csv, read_csv
from runner.plan.cases import Case
from runner.plan.grid import (
    CASE_COLUMNS,
    EVALUATE_TIME,
    FOR_VARIANT,
    GAP_COLUMNS,
    PROVEN_GAP,
    SCORE_COLUMNS,
    SET_COLUMNS,
    SET_FIGURES,
    SOLVE_TIMES,
    SOLVER_GAPS,
    PlannedVariant,
)
from runner.plan.plan import PlannedSet
from runner.report.comparisons import comparisons, energy_comparisons
from runner.report.ranking import findings_of
from runner.store.journal import Record
from runner.store.outputs import Outputs
from runner.store.results import Results, Row, SetResult, gap
from runner.store.upgrades import with_cases
from runner.store.walks import SCENARIO_COLUMNS, first_stages, forecast_figures, outlook_columns

_RELEASED = "sets.csv", "scenarios.csv", "results.csv", "decisions.csv"

_PLACE = "dataset", "fold"  # these come last, so that no column of the first format has moved
_ENDS = "train_first", "train_last", "test_first", "test_last"
_LABELS = "scenario", *_ENDS
_TEXTS = "set_id", "label", "series", "method", "dataset", "message", "run_id", "name", *_LABELS
_ROUNDING = 1e-5

_Solve = tuple[tuple[Any, ...], Case, Record]


def write_tables(
    outputs: Outputs, results: Results, run_ids: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Write the files of `TABLES`, and give the tables of sets, results and cases."""
    plan = results.plan
    options = list(dict.fromkeys(name for series in plan.series for name in series.columns))
    sets, scores, variants, found, times, distinct = [], [], [], [], [], []
    apart = any(series.per_variant for series in plan.series)
    for result in results.each():
        if plan.sharing[result.planned.key][0] is result.planned:
            distinct.append(result)
        head = _head(result.planned)
        figures = {name: result.record.get(name) for name in (*SET_FIGURES, PROVEN_GAP)}
        figures |= {FOR_VARIANT: result.planned.for_variant or None} if apart else {}
        figures |= outlook_columns(result) | forecast_figures(result)
        outcome = {"status": result.status, "message": result.message}
        sets.append(head | outcome | figures | {"run_id": run_ids.get(result.planned.key)})
        scores += [head | row for row in result.score_rows]
        variants += [variant for variant, _ in result.scores]
        optima = (results.full_solve(result.planned.case, each) for each, _ in result.scores)
        found += [solve["out_of_sample"] if solve else math.nan for solve in optima]
        times += results.solve_times(result)
    _add_gaps(scores, variants, found)
    stopped = [name for name in SOLVER_GAPS if any(name in row for row in scores)]
    for row, value, seconds in zip(scores, found, times, strict=True):
        # These come last, and an optimum that is missing has no gap.
        unset = dict(zip(SOLVER_GAPS, (0.0, 0.0 if value == value else math.nan), strict=True))
        row.update({name: row.pop(name, unset[name]) for name in stopped} | seconds)
    varied = plan.variants[0].columns
    sets_table = _frame(sets, [*SET_COLUMNS, *options, "status", "message", *SET_FIGURES, "run_id"])
    scores_table = _frame(scores, [*SET_COLUMNS, *options, *varied, *SCORE_COLUMNS])
    tables = (
        _as_floats(sets_table, [*SET_FIGURES, PROVEN_GAP]),
        _as_floats(scores_table, [*SOLVE_TIMES, EVALUATE_TIME]),
        pd.DataFrame([case.extent() for case in plan.cases]),
    )
    findings = findings_of(tables[0], tables[1], list(varied))
    solves = list(_solves(results, distinct))
    own = SCENARIO_COLUMNS if plan.experiment.rolling else SCENARIO_COLUMNS[:2]
    files = {
        "sets.csv": frame_csv(tables[0]),
        "results.csv": frame_csv(tables[1]),
        "cases.csv": frame_csv(tables[2]),
        "comparisons.csv": frame_csv(comparisons(findings)),
        "scenarios.csv": csv_bytes(["set_id", *own, *_PLACE], _scenarios(distinct)),
        "decisions.csv": csv_bytes(
            ["set_id", "dimension", *varied, "name", "value", *_PLACE], _decisions(solves)
        ),
    }
    if findings.rolling:
        files["energy-comparisons.csv"] = frame_csv(energy_comparisons(findings))
        files["steps.csv"] = _steps_csv(solves, varied)
    outputs.write(files)
    return tables


def read_tables(out: Path) -> dict[str, pd.DataFrame]:
    """Give the tables of a result folder by name, with what a folder of ce72bc1 lacks filled in.

    The comparisons are left out: like the ranking, they follow from the others.
    """
    if not all((out / name).is_file() for name in _RELEASED):
        raise InputError(f"{out} holds no tables of a sweep. Run one there to its end first.")
    tables = {
        name.removesuffix(".csv"): read_csv(out / name, _TEXTS)
        for name in (*_RELEASED, "cases.csv")
        if (out / name).is_file()
    }
    tables = with_cases(tables)
    for table in tables.values():
        for name in table.columns.intersection(list(_LABELS)):
            if table[name].map(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
                table[name] = table[name].astype(int)
        if "seed" in table:
            table["seed"] = table["seed"].astype("Int64")
    return tables


def variant_columns(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Give the parameters that tell the variants apart, in the tables of `read_tables`."""
    own = {"set_id", "name", "value", *CASE_COLUMNS}
    return [name for name in tables["decisions"].columns if name not in own]


def read_steps(out: Path) -> pd.DataFrame:
    """Give the table of a rolling backtest's steps."""
    return read_csv(out / "steps.csv", ("set_id", "dataset"))


def _head(planned: PlannedSet) -> Row:
    series = planned.series
    names = planned.id, series.label, series.name, series.selector.method.name
    values = *names, planned.case.dimension, planned.size, planned.seed
    return dict(zip(SET_COLUMNS, values, strict=True)) | dict(series.columns) | planned.case.keys


def _frame(rows: list[Row], first: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    columns = dict.fromkeys([*first, *frame.columns.difference(list(_PLACE), sort=False), *_PLACE])
    return frame.reindex(columns=list(columns)).astype({"seed": "Int64"})


def _as_floats(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    return frame.astype({name: float for name in names if name in frame})


def _scenarios(sets: Iterable[SetResult]) -> Iterator[tuple[Any, ...]]:
    for result in sets:
        case, record = result.planned.case, result.record
        if result.planned.series.outlook:
            for line in first_stages(result):
                yield result.planned.id, *line, case.dataset.name, case.fold
            continue
        for row, share in zip(
            record.get("indices", ()), record.get("probabilities", ()), strict=True
        ):
            yield result.planned.id, case.names[0][row], share, case.dataset.name, case.fold


def _decisions(solves: Iterable[_Solve]) -> Iterator[tuple[Any, ...]]:
    """Yield the parts of each decision."""
    for head, case, record in solves:
        for name, value in record.get("decision", {}).items():
            yield *head, name, value, case.dataset.name, case.fold


def _steps_csv(solves: Iterable[_Solve], varied: Iterable[str]) -> bytes:
    """Write each step's realised value, and its decision with a column for each part."""
    walks = [(head, case, each["steps"]) for head, case, each in solves if "steps" in each]
    parts = list(dict.fromkeys(name for *_, steps in walks for name in steps["parts"]))

    def lines() -> Iterator[tuple[Any, ...]]:
        for head, case, steps in walks:
            for row, (value, *own) in zip(steps["rows"], steps["values"], strict=True):
                decision = map(dict(zip(steps["parts"], own, strict=True)).get, parts)
                yield *head, case.dataset.name, case.fold, case.dataset.names[row], value, *decision

    own = ["set_id", "dimension", *varied, *_PLACE, "step", "realised"]
    return csv_bytes([*own, *(f"decision.{name}" for name in parts)], lines())


def _solves(results: Results, sets: Iterable[SetResult]) -> Iterator[_Solve]:
    """Yield each solve's set, dimension and variant, its case and its record.

    Those on all rows come first. Their set is "optimum", or "stopped-early" if they left a gap.
    """
    optima = (
        ("stopped-early" if record.get("gap") else "optimum", case, variant, record)
        for case in results.plan.cases
        for variant in results.plan.variants
        if (record := results.full_solve(case, variant))
    )
    solutions = (
        (result.planned.id, result.planned.case, variant, evaluation)
        for result in sets
        for variant, evaluation in result.evaluations
    )
    for owner, case, variant, record in chain(optima, solutions):
        yield (owner, case.dimension, *variant.columns.values()), case, record


def _add_gaps(scores: list[Row], variants: list[PlannedVariant], found: list[float]) -> None:
    """Measure the rows against the best decision found, if any lacks its optimum or beats it.

    `found` has, for each row, the value of the solve on all rows, even if that stopped early.
    """
    keys = [
        (*(row[name] for name in CASE_COLUMNS), variant.id)
        for row, variant in zip(scores, variants, strict=True)
    ]
    bests: dict[tuple[Any, ...], float] = {}
    trusted = True
    for key, row, variant, full in zip(keys, scores, variants, found, strict=True):
        value, optimum = row["out_of_sample"], row["optimum"]
        beaten = shortfall(variant.sense, value, optimum) < -_ROUNDING * (abs(optimum) + 1)
        trusted = trusted and not beaten and not math.isnan(optimum)
        known = [each for each in (value, full, bests.get(key, math.nan)) if each == each]
        bests[key] = (min if variant.sense == "min" else max)(known, default=math.nan)
    for key, row, variant in zip(keys, scores, variants, strict=True) if not trusted else ():
        figures = bests[key], gap(variant, row["out_of_sample"], bests[key])
        row.update(zip(GAP_COLUMNS, figures, strict=True))
