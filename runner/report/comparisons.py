"""Series compared in pairs, on the cells that both have, with intervals over independent units.

The units are the folds of all data sets. With one data set and one fold they are the seeds, and a
series without seeds stands against each seed of the other. Dimensions, sizes and variants share
their rows, so they are averaged within a unit.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evaluation.statistics.paired import Interval, paired_interval
from runner.report.findings import Findings, once
from runner.report.ranking import ROUNDING, mixes_scales, relative_errors

_COLUMNS = {
    "series": str,
    "against": str,
    **dict.fromkeys(("difference", "low", "high"), float),
    "measure": str,
    "units": int,
    "unit": str,
    **dict.fromkeys(("relative_difference", "relative_low", "relative_high"), float),
    "unusable_difference": float,
    "better": bool,
}


@dataclass(frozen=True)
class Errors:
    """One series' errors by unit and cell. A cell that it lacks is NaN."""

    values: NDArray[np.float64]
    """(3, units, cells): the mean finite error, the same over the scale, and the unusable share.

    A solution is *unusable* if it is infeasible or failed.
    """
    sizes: NDArray[np.int64]
    """The size of each cell."""
    by_seed: bool
    """Whether the units are seeds."""
    is_single: bool
    """Whether they are, and this series has none. It then has one row, which meets every seed."""
    mixed: bool
    """Whether the cells share no unit, so that only the relative errors can be added up."""

    @property
    def usable(self) -> bool:
        """Whether any solution is usable."""
        return bool(np.isfinite(self.values[0]).any())

    @property
    def reached(self) -> list[int]:
        """The sizes at which it has errors, in rising order."""
        return np.unique(self.sizes[np.isfinite(self.values[2]).any(axis=0)]).tolist()

    def at(self, size: int) -> "Errors":
        """The errors at one size."""
        cells = self.sizes == size
        return replace(self, values=self.values[:, :, cells], sizes=self.sizes[cells])

    def zeros(self) -> "Errors":
        """The errors of the optimum in the same cells."""
        return replace(self, values=np.zeros_like(self.values))


@dataclass(frozen=True)
class Difference:
    """One series' errors minus another's, where both have a usable solution."""

    error: Interval
    relative: Interval
    unusable: Interval
    """The difference in the share of unusable solutions, over all the cells that both have."""
    lacks: tuple[bool, bool]
    """Whether the first, and the second, has any unusable solution in those cells."""
    mixed: bool
    """Whether `error` adds up different units, and so says nothing of which is better."""

    def __neg__(self) -> "Difference":
        error, relative, unusable = (
            Interval(0 - each.mean, 0 - each.high, 0 - each.low, each.units)
            for each in (self.error, self.relative, self.unusable)
        )
        return Difference(error, relative, unusable, (self.lacks[1], self.lacks[0]), self.mixed)

    @property
    def better(self) -> bool:
        """Whether the first is clearly usable more often, or as often and with a lower error."""
        lower = (self.mixed or self.error.high < 0) and self.relative.high < -ROUNDING
        return self.unusable.high < -ROUNDING or (lower and self.unusable.mean <= ROUNDING)

    def overall(self, *, relative: bool) -> Interval:
        """The difference over all solutions. An unusable one leaves no interval."""
        if not any(self.lacks):
            return self.relative if relative else self.error
        mean = math.nan if all(self.lacks) else math.inf if self.lacks[0] else -math.inf
        return Interval(mean, math.nan, math.nan, self.unusable.units)


@once
def comparisons(findings: Findings) -> pd.DataFrame:
    """The rows of `comparisons.csv`: one for each ordered pair of series with errors.

    `difference` is the error of `series` minus that of `against`, and `low` and `high` are its 95%
    interval over so many `units` of the kind `unit`. Its `measure` is "objective", or "relative"
    across data sets or problems. The three `relative_` columns are always shares of the scale.
    `unusable_difference` is that in the share of infeasible or failed solutions, and `better` says
    that the evidence puts `series` ahead.
    """
    errors, unit, relative = errors_by_series(findings), unit_of(findings), mixes_scales(findings)
    rows: list[tuple[Any, ...]] = []
    for first, second in combinations(errors, 2):
        forward = subtract(errors[first], errors[second])
        for names, each in (((first, second), forward), ((second, first), -forward)):
            main, share = each.overall(relative=relative), each.overall(relative=True)
            about = "relative" if relative else "objective", main.units, unit
            ends = share.mean, share.low, share.high, each.unusable.mean, each.better
            rows.append((*names, main.mean, main.low, main.high, *about, *ends))
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.sort_values(["series", "against"], ignore_index=True)


def energy_comparisons(findings: Findings) -> pd.DataFrame:
    """The `comparisons` of a rolling backtest's energy scores, in place of its errors."""
    scored = findings.sets.dropna(subset="energy_score").assign(status="ok")
    results = scored.assign(discretization_error=scored["energy_score"], optimum=0.0)
    table = comparisons(Findings(sets=scored, results=results, variant_columns=()))
    table = table.replace({"measure": {"objective": "energy score"}})
    return table.drop(columns="unusable_difference")


def unit_of(findings: Findings) -> str:
    """Name the independent unit: "seed", "fold", "data set" or "fold of a data set"."""
    datasets, folds = (findings.sets[key].nunique() > 1 for key in ("dataset", "fold"))
    if datasets:
        return "fold of a data set" if folds else "data set"
    return "fold" if folds else "seed"


@once
def errors_by_series(findings: Findings) -> dict[str, Errors]:
    """The errors of each series that has any, all over the same units and cells."""
    scores, by_seed = relative_errors(findings), unit_of(findings) == "seed"
    if scores.empty:
        return {}
    cells = scores.groupby(["dimension", "size", "variant"])
    units = scores.groupby(["seed"] if by_seed else ["dataset", "fold"], dropna=False).ngroup()
    unusable = np.isinf(scores["error"])
    table = scores[["error", "relative_error"]].mask(unusable, axis=0).assign(unusable=unusable)
    means = table.groupby([scores["series"], units, cells.ngroup()]).mean()
    seeded = scores.groupby("series")["seed"].count() > 0
    sizes, mixed, found = cells["size"].first().to_numpy(), mixes_scales(findings), {}
    for name, part in means.groupby(level=0):
        unit, cell = (part.index.get_level_values(level).to_numpy() for level in (1, 2))
        values = np.full((3, units.max() + 1, len(sizes)), np.nan)
        values[:, unit, cell] = part.to_numpy(dtype=float).T
        single = by_seed and not seeded[str(name)]
        values = values[:, unit[:1]] if single else values
        found[str(name)] = Errors(values, sizes, by_seed, single, mixed)
    return found


def subtract(first: Errors, second: Errors) -> Difference:
    """The paired differences of two series."""
    differences = first.values - second.values
    shared = ~np.isnan(differences[2])
    if first.by_seed:  # a seed that stopped halfway would stand for other cells than the rest
        shared &= (shared.sum(axis=1) == shared.sum(axis=1).max())[:, None]
    known = shared & ~np.isnan(differences)
    with np.errstate(invalid="ignore"):
        means = np.where(known, differences, 0).sum(axis=2) / known.sum(axis=2)
    mine, theirs = (bool((shared & (each.values[2] > 0)).any()) for each in (first, second))
    error, relative, unusable = map(paired_interval, means)
    return Difference(error, relative, unusable, (mine, theirs), first.mixed)
