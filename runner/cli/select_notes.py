"""What `runner.select` says of a set: how it was chosen, and what its decision is worth."""

from evaluation.grid import describe
from evaluation.scoring import score_evaluated
from evaluation.variants import Variant
from methods import Scenarios, Selection
from runner.cli.terminal import note
from runner.store.results import describe_gap


def tell_choice(chosen: Selection, scenarios: Scenarios, *, interrupted: bool) -> None:
    """Say how many rows were chosen, and what has been proved about them."""
    rows = scenarios.history
    among = f"periods of {len(scenarios.durations)} steps" if rows.has_periods else "rows"
    ending = "" if chosen.status == "ok" or interrupted else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    if chosen.gap is not None:
        ending += f" The proven gap to the optimum is at most {100 * chosen.gap:.3g}%."
    note(f"Chose {len(scenarios)} of {len(rows):,} {among} by {chosen.method}.{ending}")


def tell_objective(variant: Variant, scenarios: Scenarios) -> None:
    """Solve on the scenarios, and say how the decision does on all the data."""
    problem, rows = variant.problem, scenarios.history
    problem.check(rows)
    solution = problem.solve(scenarios)
    evaluation = problem.evaluate(solution.decision, rows)
    scored = score_evaluated(solution, evaluation, rows)
    outside = f"{evaluation.value:.6g} on all the data"
    if evaluation.infeasible is not None and rows.weights[evaluation.infeasible].any():
        outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the data"
    elif any(each.breach for each in evaluation.risks):
        outside += ", where it breaches a declared limit"
    where = f" at {describe(variant.columns)}" if variant.columns else ""
    early = f" A solve stopped early, with a gap of {describe_gap(scored.gap)}." * (scored.gap > 0)
    note(f"Objective{where}: {scored.in_sample:.6g} on the scenarios, {outside}.{early}")
    for risk in evaluation.risks:
        verdict = "which breaches" if risk.breach else "within"
        note(
            f"Risk {risk.name}: {risk.level:.6g} on the data, "
            f"{verdict} its limit of {risk.limit:.6g}."
        )
