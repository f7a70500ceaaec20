"""The report's smaller parts: the user's own set, the folds' spans and the failures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from runner.report.findings import Findings
from runner.report.ranking import baseline_series, standings_by

_OUTCOMES = {
    "failed": "Failed",
    "skipped": "Skipped",
    "time_limit": "Stopped at the time limit",
    "dropped": "Dropped",
}


@dataclass(frozen=True)
class GivenSetStanding:
    """A given set among the `count` series at its size. The dicts are rows of the standings."""

    given: dict[Any, Any]
    place: int
    """Its rank, from 1. Series that tie share a rank."""
    count: int
    match: dict[Any, Any] | None
    """The best method at the smallest size where one is complete, feasible and at least as good."""


def compare_given(findings: Findings) -> Iterator[GivenSetStanding]:
    """Place each of the user's own sets among the series of its size."""
    table = standings_by(findings, "size")
    table = table[~table["series"].isin(baseline_series(findings))]
    is_given = table["series"].isin(findings.given_series)
    methods = table[~is_given & table["complete"] & (table["median_error"] < math.inf)]
    for given in table[is_given].to_dict("records"):
        rivals = table[table["size"] == given["size"]].to_dict("records")
        standing = [(row["cells"], row["median_error"]) for row in rivals]
        place = standing.index((given["cells"], given["median_error"])) + 1
        matches = methods[methods["median_error"] <= given["median_error"]].to_dict("records")
        yield GivenSetStanding(given, place, len(rivals), next(iter(matches), None))


def list_spans(cases: pd.DataFrame) -> pd.DataFrame:
    """Give the rows of `cases`, with those that differ only in `dimension` joined into one."""
    ends = ["train_first", "train_last", "test_first", "test_last"]
    keys = ["dataset", "fold", *ends, "train_rows", "test_rows"]
    spans = cases.astype(dict.fromkeys(ends, str)).groupby(keys, sort=False, dropna=False)
    return spans["dimension"].agg(list).reset_index()


@dataclass(frozen=True)
class FailureGroup:
    """Sets that did not end normally, all for the same reason."""

    outcome: str
    reason: str
    count: int
    series: list[str]
    datasets: list[str]
    folds: list[int]
    dimensions: list[int]
    sizes: list[int]


def group_failures(sets: pd.DataFrame) -> list[FailureGroup]:
    """Group the sets that did not end normally by reason, the failed ones first."""
    sets = sets.assign(message=sets["message"].astype("string").fillna(""))
    return [
        FailureGroup(
            outcome,
            str(reason),
            len(group),
            list(group["series"].unique()),
            list(group["dataset"].unique()),
            sorted(group["fold"].unique()),
            sorted(group["dimension"].unique()),
            sorted(group["size"].unique()),
        )
        for status, outcome in _OUTCOMES.items()
        for reason, group in sets[sets["status"] == status].groupby("message")
    ]
