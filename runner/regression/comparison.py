"""What moved between a baseline and a fresh run, and whether that is a regression."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from methods.distances.moments import MomentOptions
from runner.planning.plan import Plan
from runner.planning.series import Series
from runner.regression.baseline import Baseline, SetFacts

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Change:
    where: str
    what: str
    regression: bool = True


def compare(plan: Plan, before: Baseline, now: Baseline, tolerance: float) -> Iterator[Change]:
    """`tolerance` is the share by which a set that its time limit stopped may get worse."""
    if before.data_sha256 != now.data_sha256:
        yield Change("the data", "changed")
    series = {planned.name: planned.series for planned in plan.sets}
    for name in before.sets | now.sets:
        old, new = before.sets.get(name), now.sets.get(name)
        if old is None or new is None:
            yield Change(name, "is not in the baseline" if new else "is no longer run")
        elif new.status == "failed":
            yield Change(name, "failed")
        elif old.rows and new.rows and "time_limit" in (old.status, new.status):
            yield from _within_tolerance(name, old, new, _objective(series[name]), tolerance)
        else:
            yield from _exactly(name, old, new)


def _exactly(name: str, old: SetFacts, new: SetFacts) -> Iterator[Change]:
    """Even an improvement counts: stored sets are trusted to be what the method would give."""
    if old.status != new.status:
        yield Change(name, f"status {old.status} → {new.status}")
    elif old.rows != new.rows:
        yield Change(name, "chose other rows")
    for figure in old.figures | new.figures:
        was, now = old.figures.get(figure, math.nan), new.figures.get(figure, math.nan)
        if not math.isclose(was, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
            yield Change(name, f"{figure} {was:.7g} → {now:.7g}")


def _within_tolerance(
    name: str, old: SetFacts, new: SetFacts, objective: str | None, tolerance: float
) -> Iterator[Change]:
    """Judge only what the method minimises: two equally good sets can differ in all else."""
    was, now = (_value(facts, objective) for facts in (old, new))
    if not math.isclose(was, now, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
        what = f"{objective or 'total error'} {was:.4g} → {now:.4g} (time-limited)"
        yield Change(name, what, regression=not now <= was * (1 + tolerance))


def _objective(series: Series) -> str | None:
    if isinstance(series.options, MomentOptions):
        return "moment_distance"
    return "wasserstein" if hasattr(series.options, "order") else None


def _value(facts: SetFacts, objective: str | None) -> float:
    if objective:
        return facts.figures.get(objective, math.nan)
    return sum(value for name, value in facts.figures.items() if name.startswith("error"))
