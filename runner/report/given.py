"""How the user's own set compares with the methods."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from runner.report.findings import Findings
from runner.report.ranking import standings_by_size


@dataclass(frozen=True)
class Comparison:
    """A given set among the `count` series at its size. The dicts are rows of the standings."""

    given: dict[Any, Any]
    place: int
    """Shared with the series that tie with it."""
    count: int
    best: dict[Any, Any]
    match: dict[Any, Any] | None
    """The best method at the smallest size where one is complete, feasible and at least as good."""


def compare_given(findings: Findings) -> Iterator[Comparison]:
    table = standings_by_size(findings)
    is_given = table["series"].isin(findings.given_series)
    methods = table[~is_given & table["complete"] & (table["median_error"] < math.inf)]
    for given in table[is_given].to_dict("records"):
        rivals = table[table["size"] == given["size"]].to_dict("records")
        standing = [(row["cells"], row["median_error"]) for row in rivals]
        place = standing.index((given["cells"], given["median_error"])) + 1
        matches = methods[methods["median_error"] <= given["median_error"]].to_dict("records")
        best = given if place == 1 else rivals[0]
        yield Comparison(given, place, len(rivals), best, next(iter(matches), None))
