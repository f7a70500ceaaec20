"""The sets that failed, were skipped or ran out of time."""

from dataclasses import dataclass

import pandas as pd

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
