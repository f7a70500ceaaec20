"""What `runner.select` does with a table: choose rows, or choose periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evaluation.grid import describe
from evaluation.scoring import score
from evaluation.variants import Variant
from methods import InputError, PeriodSelection, Rows, Selection, select, select_periods
from methods.periods.cutting import cut_periods
from runner.labelling import time_texts, with_text_labels
from runner.reading.entry import Table
from runner.terminal import note
from runner.writing.spreadsheet import csv_bytes, scenario_csv


@dataclass(frozen=True)
class Wish:
    """What to select, as `select()` takes it."""

    size: int | None
    method: str
    options: dict[str, Any]
    variants: Sequence[Variant]

    @property
    def keywords(self) -> dict[str, Any]:
        return self.options | {"problem": [variant.problem for variant in self.variants]}


def choose_rows(table: Table, wish: Wish) -> bytes:
    rows = with_text_labels(Rows.of(table.frame, table.weights))
    chosen = select(rows, wish.size, wish.method, **wish.keywords)
    scenarios = rows.take(chosen.indices, chosen.probabilities)
    _note_choice(chosen, f"{len(rows):,} rows")
    _note_scores(wish.variants, scenarios, rows)
    return scenario_csv(scenarios)


def choose_periods(table: Table, wish: Wish, **cutting: Any) -> PeriodSelection:
    cutting["weights"] = table.weights
    chosen = select_periods(table.frame, wish.size, wish.method, **cutting, **wish.keywords)
    _note_choice(chosen, f"{len(chosen.assignment):,} periods of {chosen.steps} steps")
    if shares := chosen.season_shares:
        note("Shares of the year: " + ", ".join(f"{k} {share:.4f}" for k, share in shares.items()))
    if wish.variants:
        rows = cut_periods(table.frame, **cutting).rows
        weights = chosen.probabilities * np.array(
            [shares[each] for each in chosen.seasons or []] or 1
        )
        _note_scores(wish.variants, rows.take(chosen.indices, weights / weights.sum()), rows)
    return chosen


def load_periods(path: Path) -> PeriodSelection:
    try:
        return PeriodSelection.from_json(path.read_bytes())
    except (OSError, InputError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def table_csv(table: Table) -> bytes:
    frame = table.frame
    timed = isinstance(frame.index[0], pd.Timestamp)
    labels = time_texts(frame.index) if timed else frame.index
    lines = (
        [label, *values.tolist()] for label, values in zip(labels, frame.to_numpy(), strict=True)
    )
    return csv_bytes(["time" if timed else "row", *frame.columns], lines)


def side_outputs(
    table: Table,
    chosen: PeriodSelection,
    assignment: Path | None,
    plot: Path | None,
    save: Path | None,
) -> dict[Path | None, bytes]:
    """The contents of those of the three files that are asked for."""
    outputs: dict[Path | None, bytes] = {}
    if assignment:
        columns = time_texts(chosen.assignment.index), time_texts(chosen.assignment)
        outputs[assignment] = csv_bytes(["period", "scenario"], zip(*columns, strict=True))
    if plot:
        from evaluation.figures import render
        from evaluation.figures.fit import plot_fit

        kind: Any = plot.suffix[1:].lower()
        outputs[plot] = render(plot_fit(table.frame, chosen), kind, dpi=150, compression=6)
    if save:
        outputs[save] = chosen.to_json().encode()
    return outputs


def _note_choice(chosen: Selection, among: str) -> None:
    ending = "" if chosen.status == "ok" else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    note(f"Chose {len(chosen.indices)} of {among} by {chosen.method}.{ending}")


def _note_scores(variants: Sequence[Variant], scenarios: Rows, rows: Rows) -> None:
    for variant in variants:
        variant.problem.check(rows)
        scored = score(variant.problem, variant.problem.solve(scenarios), rows)
        outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the data"
        if scored.out_of_sample is not None:
            outside = f"{scored.out_of_sample:.6g} on all the data"
        name = describe(variant.columns) or "The decision"
        note(f"{name}: {scored.in_sample:.6g} on the scenarios, {outside}.")
