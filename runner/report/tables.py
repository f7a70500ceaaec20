"""The experiment as now defined: its tables, as DataFrames and CSV files, and its selections."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from methods import InputError, PeriodSelection, Selection
from methods.problem import shortfall
from runner.export.csv_tables import csv_bytes, frame_csv, read_csv
from runner.network_files import OF_A_SPAN
from runner.plan.cases import Case, Record
from runner.plan.grid import (
    CASE_COLUMNS,
    EVALUATE_TIME,
    FOR_VARIANT,
    GAP_COLUMNS,
    PROVEN_GAP,
    SCORE_COLUMNS,
    SET_COLUMNS,
    SET_FIGURES,
    SOLVE_CPU_TIMES,
    SOLVE_TIMES,
    SOLVER_GAPS,
    PlannedVariant,
)
from runner.plan.plan import PlannedSet
from runner.report.findings import Findings
from runner.report.ranking import comparisons, energy_comparisons
from runner.store.results import Results, Row, SetResult, gap
from runner.store.upgrades import with_cases

_REQUIRED = "sets.csv", "scenarios.csv", "results.csv", "decisions.csv"

_ENDS = "train_first", "train_last", "test_first", "test_last"
_LABELS = "scenario", *_ENDS
_TEXTS = "set_id", "label", "series", "method", "dataset", "message", "run_id", "name", *_LABELS
_ROUNDING = 1e-5

_Solve = tuple[tuple[Any, ...], Case, Record]


def build_tables(results: Results, run_ids: Mapping[str, str]) -> dict[str, pd.DataFrame]:
    """The tables `sets`, `results` and `cases` of all that the store holds of a plan."""
    plan = results.plan
    options = list(dict.fromkeys(name for series in plan.series for name in series.columns))
    apart = any(series.per_variant for series in plan.series)
    sets, scores, variants, full_solves = [], [], [], []
    for result in results.each():
        planned, record, head = result.planned, result.record, _head(result.planned)
        sets.append(
            head
            | {"status": result.status, "message": result.message}
            | {name: record.get(name) for name in (*SET_FIGURES, PROVEN_GAP)}
            | ({FOR_VARIANT: planned.for_variant or None} if apart else {})
            | planned.case.set_settings(planned.series.selector, record)
            | planned.case.set_scores(record)
            | {"run_id": run_ids.get(planned.key)}
        )
        times = results.solve_times(result)
        scores += [head | row | own for row, own in zip(result.score_rows, times, strict=True)]
        for variant, _ in result.scores:
            variants.append(variant)
            solve = results.full_solve(planned.case, variant)
            full_solves.append(solve["out_of_sample"] if solve else math.nan)
    _add_gaps(scores, variants, full_solves)
    stopped = [name for name in SOLVER_GAPS if any(name in row for row in scores)]
    for row, value in zip(scores, full_solves, strict=True):  # a missing optimum has no gap
        unset = dict(zip(SOLVER_GAPS, (0.0, 0.0 if value == value else math.nan), strict=True))
        row.update({name: row.get(name, unset[name]) for name in stopped})
    first, figures = [*SET_COLUMNS, *options], (*SET_FIGURES, PROVEN_GAP)
    own = [*plan.variants[0].columns, *SCORE_COLUMNS]
    return {
        "sets": _frame(sets, [*first, "status", "message", *figures, "run_id"], figures),
        "results": _frame(scores, [*first, *own], (*SOLVE_TIMES, *SOLVE_CPU_TIMES, EVALUATE_TIME)),
        "cases": pd.DataFrame([case.extent() for case in plan.cases]),
    }


def table_files(findings: Findings, results: Results) -> dict[str, bytes]:
    """The CSV files of a result folder, by name."""
    sets, varied = list(results.each(distinct=True)), findings.variant_columns
    solves, head = list(_solves(results, sets)), ["set_id", *CASE_COLUMNS, *varied]
    scenario_head = ["set_id", "dataset", "fold", *results.plan.cases[0].scenario_columns]
    scenarios = (
        (each.planned.id, each.planned.case.dataset.name, each.planned.case.fold, *line)
        for each in sets
        for line in each.scenario_lines
    )
    parts = ((*own, *part) for own, _, each in solves for part in each.get("decision", {}).items())
    files = {
        "sets.csv": frame_csv(findings.sets),
        "scenarios.csv": csv_bytes(scenario_head, scenarios),
        "results.csv": frame_csv(findings.results),
        "decisions.csv": csv_bytes([*head, "name", "value"], parts),
        "cases.csv": frame_csv(findings.cases),
        "comparisons.csv": frame_csv(comparisons(findings)),
    }
    if findings.rolling:
        files["steps.csv"] = _steps_csv(solves, head)
        files["energy-comparisons.csv"] = frame_csv(energy_comparisons(findings))
    return files


def read_tables(out: Path) -> dict[str, pd.DataFrame]:
    """The tables of a result folder by name.

    The comparisons are left out: like the ranking, they follow from the others.
    """
    if not all((out / name).is_file() for name in _REQUIRED):
        raise InputError(f"{out} holds no tables of a sweep. Run one there to its end first.")
    tables = {
        name.removesuffix(".csv"): read_csv(out / name, _TEXTS)
        for name in (*_REQUIRED, "cases.csv")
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
    """The parameters that tell the variants apart, in the tables of `read_tables`."""
    own = {"set_id", "name", "value", *CASE_COLUMNS}
    return [name for name in tables["decisions"].columns if name not in own]


def read_steps(out: Path) -> pd.DataFrame:
    """The table of a rolling backtest's steps."""
    return read_csv(out / "steps.csv", ("set_id", "dataset"))


def _head(planned: PlannedSet) -> Row:
    series = planned.series
    names = planned.id, series.label, series.name, series.selector.method.name
    values = *names, *planned.case.keys.values(), planned.size, planned.seed
    return dict(zip(SET_COLUMNS, values, strict=True)) | dict(series.columns)


def _frame(rows: list[Row], first: list[str], figures: Iterable[str]) -> pd.DataFrame:
    """A table with the columns `first`, even if it has no rows, and then the rows' others."""
    frame = pd.DataFrame(rows)
    frame = frame.reindex(columns=list(dict.fromkeys([*first, *frame.columns])))
    return frame.astype({"seed": "Int64"} | {name: float for name in figures if name in frame})


def _steps_csv(solves: Iterable[_Solve], head: list[str]) -> bytes:
    """Each step's realised value, and its decision with a column for each part."""
    backtests = [(own, case, each["steps"]) for own, case, each in solves if "steps" in each]
    parts = list(dict.fromkeys(name for *_, steps in backtests for name in steps["parts"]))

    def lines() -> Iterator[tuple[Any, ...]]:
        for own, case, steps in backtests:
            for row, (value, *values) in zip(steps["rows"], steps["values"], strict=True):
                decision = map(dict(zip(steps["parts"], values, strict=True)).get, parts)
                yield *own, case.dataset.names[row], value, *decision

    return csv_bytes([*head, "step", "realised", *(f"decision.{x}" for x in parts)], lines())


def _solves(results: Results, sets: Iterable[SetResult]) -> Iterator[_Solve]:
    """Yield each solve's leading cells, its case and its record.

    The solves on all rows come first. Their set is "optimum", or "stopped-early" with a gap.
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
        yield (owner, *case.keys.values(), *variant.columns.values()), case, record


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


def saved_selections(results: Results) -> dict[str, bytes]:
    """The file selections/SET_ID.json of each set of a network."""
    return {
        f"selections/{result.planned.id}.json": _selection(result).to_json().encode()
        for result in (results.each(distinct=True) if results.plan.has_networks else ())
        if result.record.get("indices") and result.planned.case.train.source
    }


def _selection(result: SetResult) -> PeriodSelection:
    from evaluation.networks.reduce import selection_of  # loads SciPy and HiGHS

    case, selector, record = result.planned.case, result.planned.series.selector, result.record
    indices, probabilities = np.array(record["indices"]), np.array(record["probabilities"])
    scenarios = selector.scenarios(case.train, indices, probabilities, record.get("assignment"))
    chosen = Selection(
        indices=indices,
        probabilities=probabilities,
        labels=list(scenarios.labels),
        method=selector.method.name,
        status=record["status"],
        bound=record["bound"],
    )
    notes = [OF_A_SPAN] if case.spans else []
    history = replace(case.dataset.history, rows=case.train, others=None, notes=notes)
    return selection_of(history, chosen, scenarios)
