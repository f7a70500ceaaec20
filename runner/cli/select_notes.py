"""What `runner.select` says of a set: how it was chosen, and what its decision is worth."""

import math
from collections.abc import Mapping

import pandas as pd

from evaluation.grid import describe
from evaluation.scoring import score_evaluated
from evaluation.statistics.gap import GapSettings, gap_interval
from evaluation.variants import Variant
from methods import (
    Evaluation,
    InputError,
    Scenarios,
    Selection,
)
from methods.binding import BoundProblem
from methods.data.history import CalendarRows
from methods.errors import warn
from methods.registry import METHODS
from methods.selection import list_largest
from runner.cli.terminal import note
from runner.store.results import describe_gap

_LISTED, _PARTS = 5, 8
_NOTHING = 1e-9  # what a solver leaves of 0


def tell_choice(chosen: Selection, scenarios: Scenarios, *, interrupted: bool) -> None:
    """Say how many rows were chosen, what has been proved about them, and how well they fit."""
    rows = scenarios.history
    most = "up to " * isinstance(rows, CalendarRows)
    among = f"periods of {most}{len(scenarios.durations)} steps" if rows.has_periods else "rows"
    ending = "" if chosen.status == "ok" or interrupted else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    ending += " This is approximate: it compared a sample of them." * chosen.approximate
    if chosen.gap is not None:
        ending += f" The proven gap to the optimum is at most {100 * chosen.gap:.3g}%."
    note(f"Chose {len(scenarios)} of {len(rows):,} {among} by {chosen.method}.{ending}")
    if chosen.errors is None:
        return
    for kind in ("mean", "peak") if rows.has_periods else ("mean",):
        errors = chosen.errors[kind]
        note(f"Error in the {kind}: {list_largest(errors, _LISTED)}{_rest_within(errors)}.")
    if chosen.method in METHODS and METHODS[chosen.method].uses_problem:
        note("This set is made for the problem's decision, and is not meant to keep the means.")


def _rest_within(errors: "pd.Series[float]") -> str:
    rest = errors.abs().sort_values().iloc[:-_LISTED]
    return f", with a median size of {100 * rest.median():.1f}%" if len(rest) else ""


def tell_objective(variant: Variant, problem: BoundProblem, scenarios: Scenarios) -> Evaluation:
    """Solve on the scenarios, and say and return how the decision does on all the data."""
    rows = scenarios.history
    solution = problem.solve(scenarios)
    evaluation = problem.evaluate(solution.decision, rows)
    scored = score_evaluated(solution, evaluation, rows)
    outside = f"{_figure(evaluation.value)} on all the data"
    if evaluation.infeasible is not None and rows.weights[evaluation.infeasible].any():
        outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the data"
    elif any(each.breach for each in evaluation.risks):
        outside += ", where it breaches a declared limit"
    where = _where(variant)
    early = f" A solve stopped early, with a gap of {describe_gap(scored.gap)}." * (scored.gap > 0)
    note(f"Objective{where}: {_figure(scored.in_sample)} on the scenarios, {outside}.{early}")
    note(f"Decision{where}: {describe_decision(solution.decision)}.")
    for risk in evaluation.risks:
        verdict = "which breaches" if risk.breach else "within"
        note(
            f"Risk {risk.name}: {risk.level:.6g} on the data, "
            f"{verdict} its limit of {risk.limit:.6g}."
        )
    return evaluation


def describe_decision(decision: Mapping[str, float]) -> str:
    """Name the first parts of a decision that are not 0, and count the others."""
    least = _NOTHING * min(max(map(abs, decision.values()), default=0), 1)
    parts = [f"{name} = {_figure(x)}" for name, x in decision.items() if abs(x) > least]
    hidden, zeros = len(parts[_PARTS:]), len(decision) - len(parts)
    text = "; ".join(parts[:_PARTS]) + f"; and {hidden:,} more" * bool(hidden)
    return text + ". The rest is 0" * bool(zeros) if parts else "all of it is 0"


def _figure(value: float) -> str:
    """Write six digits, but a cost of millions in full and not with an exponent."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:.6g}"


def tell_gap(
    variant: Variant, problem: BoundProblem, evaluation: Evaluation, settings: GapSettings
) -> None:
    """Say how far the decision may be from the best one. A refusal does not cost the set."""
    try:
        gap = gap_interval(problem, problem.history, evaluation, settings)
    except InputError as error:
        warn(f"no gap{_where(variant)}: {error}")
        return
    said = "infinite, since the decision is infeasible on some of the data"
    if math.isfinite(gap.high):
        said = (
            f"from 0 to {gap.high:.4g} on the process that made the data, with "
            f"{gap.confidence:.0%} confidence, and at most {gap.on_history:.4g} on the data "
            f"themselves ({gap.batches} batches, blocks of {gap.block})"
        )
    note(f"Optimality gap{_where(variant)}: {said}.")


def _where(variant: Variant) -> str:
    return f" at {describe(variant.columns)}" if variant.columns else ""
