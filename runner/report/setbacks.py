"""The sets that failed, were skipped or ran out of time, and the infeasible decisions."""

from dataclasses import dataclass

import pandas as pd

from runner.report.findings import Findings

_OUTCOMES = {"failed": "Failed", "skipped": "Skipped", "time_limit": "Stopped at the time limit"}


@dataclass(frozen=True)
class Setback:
    """Sets that ended the same way for the same reason."""

    outcome: str
    reason: str
    count: int
    series: list[str]
    dimensions: list[int]
    sizes: list[int]


def group_setbacks(sets: pd.DataFrame) -> list[Setback]:
    """Group the sets that did not end normally by reason, failures first."""
    sets = sets.assign(message=sets["message"].astype("string").fillna(""))
    return [
        Setback(
            outcome,
            str(reason),
            len(group),
            list(group["series"].unique()),
            sorted(group["dimension"].unique()),
            sorted(group["size"].unique()),
        )
        for status, outcome in _OUTCOMES.items()
        for reason, group in sets[sets["status"] == status].groupby("message")
    ]


def count_infeasible(findings: Findings) -> pd.DataFrame:
    """Give per `series` how many of its `decisions` are `infeasible`; no rows if none at all is.

    `mean_share` and `worst_share` are shares of the rows, over the infeasible decisions.
    """
    if not findings.infeasible.any():
        return pd.DataFrame()
    results = findings.results
    shares = results["infeasible_share"].astype(float).where(findings.infeasible)
    table = shares.groupby(results["series"]).agg(["size", "count", "mean", "max"])
    table = table.set_axis(["decisions", "infeasible", "mean_share", "worst_share"], axis="columns")
    return table.sort_values("infeasible", ascending=False, kind="stable").reset_index()
