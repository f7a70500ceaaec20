"""The records of a rolling backtest, as the rows of its tables."""

from collections.abc import Iterator
from typing import Any

from evaluation.rolling import RANK_BINS, Grown
from runner.plan.rolling_cases import RollingCase
from runner.store.results import Row, SetResult

SCORES = "energy_score", "coverage", "nominal_coverage"
RANKS = tuple(f"rank_share_{number + 1}" for number in range(RANK_BINS))
SCENARIO_COLUMNS = "scenario", "probability", "origin", "kind"


def forecast_figures(result: SetResult) -> Row:
    """Give a set's `SCORES` and `RANKS`, or nothing outside a rolling backtest."""
    if not result.planned.series.outlook:
        return {}
    shares = result.record.get("ranks", [None] * RANK_BINS)
    return {name: result.record.get(name) for name in SCORES} | dict(
        zip(RANKS, shares, strict=True)
    )


def outlook_columns(result: SetResult) -> Row:
    """Give what the tables say of how a set looks ahead, or nothing outside a rolling backtest."""
    if not (outlook := result.planned.series.outlook):
        return {}
    return {
        "kind": "mean" if outlook.is_point else "shifted" if outlook.options.shift else "real",
        "conditioned": outlook.is_conditioned,
        "horizon": outlook.horizon,
        "branching": ",".join(map(str, outlook.branching)) or None,
    }


def first_stages(result: SetResult) -> Iterator[tuple[Any, ...]]:
    """Yield the `SCENARIO_COLUMNS` of each step's first stage. A point forecast has no label."""
    case, record = result.planned.case, result.record
    if not (result.selected and isinstance(case, RollingCase)):
        return
    grown = Grown(record["parents"], record["indices"], record["probabilities"])
    kind = outlook_columns(result)["kind"]
    for origin, (parents, indices, shares) in zip(case.walk.origins, grown, strict=True):
        for row, share in zip(*(x[parents == 0].tolist() for x in (indices, shares)), strict=True):
            yield None if row < 0 else case.names[0][row], share, case.dataset.names[origin], kind
