"""What the page and its figures call the things that depend on how decisions were judged."""

from dataclasses import dataclass

from evaluation.figures.text import ERROR
from runner.report.findings import Findings


@dataclass(frozen=True)
class Wording:
    """`quantity` names what `discretization_error` holds, and `error` is its short form."""

    quantity: str
    error: str
    judged_on: str


def choose_wording(findings: Findings) -> Wording:
    judged_on = "the later span" if findings.holdout else "all the data"
    if findings.against_best_found:
        return Wording("gap to the best decision found", "gap", judged_on)
    return Wording(ERROR, "error", judged_on)
