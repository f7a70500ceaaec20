"""What `runner.select` says on standard error about its choice."""

from collections.abc import Sequence

import pandas as pd

from evaluation.grid import describe
from evaluation.scoring import score
from evaluation.variants import Variant
from methods import PeriodSelection, Rows, Selection
from runner.command_line.terminal import note


def hint_at_periods(table: pd.DataFrame) -> None:
    times = table.index
    if isinstance(times, pd.DatetimeIndex) and len(times) >= 12 * times.normalize().nunique():
        note("Choosing single time steps. For whole days or weeks, pass --period.")


def tell_choice(chosen: Selection, among: str) -> None:
    ending = "" if chosen.status == "ok" else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    note(f"Chose {len(chosen.indices)} of {among} by {chosen.method}.{ending}")


def tell_seasons(chosen: PeriodSelection) -> None:
    if shares := chosen.season_shares:
        note("Shares of the year: " + ", ".join(f"{k} {share:.4f}" for k, share in shares.items()))


def tell_scores(variants: Sequence[Variant], scenarios: Rows, rows: Rows) -> None:
    for variant in variants:
        variant.problem.check(rows)
        scored = score(variant.problem, variant.problem.solve(scenarios), rows)
        outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the data"
        if scored.out_of_sample is not None:
            outside = f"{scored.out_of_sample:.6g} on all the data"
        where = f" at {describe(variant.columns)}" if variant.columns else ""
        note(f"Objective{where}: {scored.in_sample:.6g} on the scenarios, {outside}.")
