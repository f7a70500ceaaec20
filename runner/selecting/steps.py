"""From files to files: read → choose rows or periods → export → write."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from evaluation.variants import Variant, load_variants
from methods import InputError, PeriodSelection, Rows, select
from methods.periods.cutting import cut_periods
from methods.periods.entry import select_among
from runner.command_line.terminal import note, waiting
from runner.exports import FORMATS
from runner.exports.companions import assignment_csv, fit_picture
from runner.reading.entry import Table, read_data
from runner.selecting import notes
from runner.selecting.order import Order
from runner.writing.atomic import write_files
from runner.writing.labels import with_text_labels
from runner.writing.tables import scenario_csv, table_csv

_Files = dict[Path | None, bytes]


def carry_out(order: Order) -> None:
    """Nothing is written until every output has been made."""
    order.check()
    table = read_data(order.files, order.reading, keep_gaps=order.has_periods or order.preview)
    note(table.summary)
    if order.preview:
        write_files({order.out: table_csv(table.frame)})
        return
    with waiting("Choosing"), redirect_stdout(sys.stderr):  # a model's prints are no output
        variants = load_variants(order.problem, order.parameters, Path()) if order.problem else []
        files = (_periods if order.has_periods else _rows)(order, table, variants)
    write_files(files)


def _rows(order: Order, table: Table, variants: Sequence[Variant]) -> _Files:
    notes.hint_at_periods(table.frame)
    rows = with_text_labels(Rows.of(table.frame, table.weights))
    chosen = select(rows, order.size, order.method_name, **_keywords(order, variants))
    scenarios = rows.take(chosen.indices, chosen.probabilities)
    notes.tell_choice(chosen, f"{len(rows):,} rows")
    notes.tell_scores(variants, scenarios, rows)
    return {order.out: scenario_csv(scenarios)}


def _periods(order: Order, table: Table, variants: Sequence[Variant]) -> _Files:
    chosen = _load(order.apply) if order.apply else _choose_periods(order, table, variants)
    files: _Files = {}
    if order.assignment:
        files[order.assignment] = assignment_csv(chosen)
    if order.plot:
        files[order.plot] = fit_picture(chosen, table.frame, order.plot.suffix[1:].lower())
    if order.save:
        files[order.save] = chosen.to_json().encode()
    files[order.out] = FORMATS[order.layout].write(chosen, table.frame, order.export_settings)
    return files


def _choose_periods(order: Order, table: Table, variants: Sequence[Variant]) -> PeriodSelection:
    periods = cut_periods(
        table.frame,
        str(order.period_length),
        seasons=order.seasons or FORMATS[order.layout].seasons,
        utc=order.utc,
        weights=table.weights,
    )
    rows = periods.rows
    chosen = select_among(periods, order.size, order.method_name, _keywords(order, variants))
    notes.tell_choice(chosen, f"{len(rows):,} periods of {chosen.steps} steps")
    notes.tell_seasons(chosen)
    notes.tell_scores(variants, rows.take(chosen.indices, chosen.overall_probabilities), rows)
    return chosen


def _load(path: Path) -> PeriodSelection:
    try:
        return PeriodSelection.from_json(path.read_bytes())
    except (OSError, InputError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def _keywords(order: Order, variants: Sequence[Variant]) -> dict[str, Any]:
    mode = {"probabilities": "equal"} if FORMATS[order.layout].equal else {}
    problems = [variant.problem for variant in variants]
    return mode | {"seed": order.seed} | order.options | {"problem": problems}
