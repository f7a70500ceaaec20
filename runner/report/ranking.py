"""Which series is best, overall and at each size, and how two series compare.

A *cell* is one data set, fold, dimension, size and variant. Series are compared fairly in two ways:
every cell weighs the same however many seeds reached it, and a series that lacks a cell which
another has is *incomplete*, and ranks behind those that have more. An infeasible decision has an
infinite error, and so has each solution that a failed set lacks. A skipped or dropped set is no
failure. `all-rows` has one set in a case, which stands at every size of the others. So do a
rolling backtest's point forecast and its trees of a given branching.

Pairs are compared on the cells that both have, with intervals over independent units.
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
from runner.plan.grid import CASE_COLUMNS, EVALUATE_TIME, GAP_COLUMNS, SOLVE_TIMES
from runner.plan.rolling import SCORES
from runner.report.findings import Findings, once

FAILED = "_failed"  # no name that a problem would give to a parameter or metric
ROUNDING = 1e-9  # a relative error below this is none
SCALE = (
    "Relative errors are shares of the scale: the optimum's absolute value, averaged over the "
    "folds of each data set, dimension and variant, or the median error above 0 if that is larger."
)

_SUMMARY = {
    "median_error": float,
    "mean_error": float,
    "worst_error": float,
    "ninth_decile": float,
    "infeasible": float,
    "finite_mean": float,
    "cells": int,
    "median_relative_error": float,
    "mean_relative_error": float,
}
_SET_KEYS = ["series", *CASE_COLUMNS, "size", "seed"]
_TIMES = SOLVE_TIMES[0], EVALUATE_TIME
_RANKING = ["series", "sets", "median_error", "mean_error", "worst_error", "mean_seconds"]
_RANKING += ["complete", "failed", "median_relative_error", "mean_relative_error"]
_RANKING += [f"mean_{name}" for name in _TIMES]


def findings_of(sets: pd.DataFrame, results: pd.DataFrame, variants: list[str]) -> Findings:
    """The findings of a sweep's tables alone, which suffice to rank and compare the series."""
    gaps, varied = GAP_COLUMNS[1] in results, tuple(variants)
    return Findings(sets=sets, results=results, variant_columns=varied, against_best_found=gaps)


def ranking_table(findings: Findings) -> pd.DataFrame:
    """The columns of `standings` that users get. Those of gaps are named so."""
    table = standings(findings)[_RANKING]
    if findings.rolling:
        table = table.join(backtest_means(findings), on="series")
        if mixes_scales(findings):  # costs and gains in different units have no mean
            table["mean_realised"] = np.nan
    if findings.against_best_found:
        return table.rename(columns=lambda name: name.replace("error", GAP_COLUMNS[1]))
    return table


def backtest_means(findings: Findings) -> pd.DataFrame:
    """Each series' mean realised value, which is infinite if any is lacking, and `SCORES`."""
    results, sets = with_failures(findings), findings.sets
    values = results["out_of_sample"].astype(float).fillna(np.inf)
    means = sets[list(SCORES)].astype(float).groupby(sets["series"]).mean()
    means.insert(0, "realised", values.groupby(results["series"]).mean())
    return means.add_prefix("mean_")


@once
def standings(findings: Findings) -> pd.DataFrame:
    """A row per series, best first: complete before incomplete, then by median error.

    Across data sets, folds or problems, that is the median relative error. A rolling backtest
    goes by the mean, since its folds' costs add up. A series with no measured error comes last.
    `sets` counts those that worked, and `failed` those that could not be generated or evaluated.
    Times are for all variants together.
    """
    made = generated_sets(findings)
    # The sets of all variants together do the job of another series' one set.
    seconds = made.groupby(_SET_KEYS, dropna=False)["seconds"].sum(min_count=1).groupby("series")
    table = _compare(relative_errors(findings)).set_index("series")
    table = table.reindex(pd.Index(findings.sets["series"].unique(), name="series"))
    table["sets"], table["mean_seconds"] = made.groupby("series").size(), seconds.mean()
    times = findings.results.reindex(columns=[*_SET_KEYS, *_TIMES])
    totals = times.groupby(_SET_KEYS, dropna=False).sum(min_count=1).astype(float)
    table = table.join(totals.groupby("series").mean().add_prefix("mean_"))
    table["failed"] = _failed_sets(findings).groupby("series").size()
    counts = ["sets", "cells", "failed"]
    table[counts] = table[counts].fillna(0).astype(int)
    table["complete"] = table["complete"].eq(True)
    pooled = mixes_scales(findings) or findings.sets["fold"].nunique() > 1
    return _best_first(table.reset_index(), relative=pooled, by_mean=findings.rolling)


def standings_by(findings: Findings, key: str) -> pd.DataFrame:
    """The errors of `standings` within each `size`, `fold` or `dataset`.

    The best series of each comes first. `ninth_decile` is the least error that 9 in 10 solutions
    do not exceed.
    """
    scores, relative = relative_errors(findings), mixes_scales(findings)
    tables = [
        _best_first(_compare(part), relative=relative).assign(**{key: at})
        for at, part in scores.groupby(key)
    ]
    return pd.concat(tables or [_compare(scores).assign(**{key: 0})], ignore_index=True)


def baseline_series(findings: Findings) -> list[str]:
    """The series whose method is `all-rows`, or in a rolling backtest `point-forecast`."""
    sets, method = findings.sets, "point-forecast" if findings.rolling else "all-rows"
    return list(sets.loc[sets.get("method", sets["series"]) == method, "series"].unique())


def sizeless_series(findings: Findings) -> list[str]:
    """The series that stand at every size: the baselines, and trees of a given branching."""
    sets = findings.sets
    trees = sets.loc[sets["branching"].notna(), "series"].unique() if findings.rolling else []
    return [*baseline_series(findings), *trees]


def unconditioned_series(findings: Findings) -> list[str]:
    """The series of a rolling backtest whose scenarios take no notice of the present."""
    if not findings.rolling:
        return []
    sets = findings.sets[~findings.sets["conditioned"].astype(bool)]
    return [name for name in sets["series"].unique() if name not in baseline_series(findings)]


def mixes_scales(findings: Findings) -> bool:
    """Whether there are several data sets or problems, whose errors share no unit."""
    problems = "problem" in findings.variant_columns and findings.results["problem"].nunique() > 1
    return problems or findings.sets["dataset"].nunique() > 1


def generated_sets(findings: Findings) -> pd.DataFrame:
    """The rows of `sets` for which there is a selection."""
    return findings.sets[findings.sets["status"].isin(["ok", "time_limit"])]


@once
def with_failures(findings: Findings) -> pd.DataFrame:
    """The `results` with a row for each solution that a failed set lacks.

    The column `FAILED` marks those rows, which have an infinite error. Where no error was measured
    at all, there is nothing to rank, and none is added.
    """
    results, failed = findings.results.assign(**{FAILED: False}), _failed_sets(findings)
    if failed.empty or findings.measured.empty:
        return results
    varied = list(findings.variant_columns)
    variants = results[varied].drop_duplicates() if varied else pd.DataFrame(index=[0])
    keys = {"seed": "Int64"}
    solved = results[[*_SET_KEYS, *varied]].astype(keys)
    failed = failed[_SET_KEYS].astype(keys).drop_duplicates()  # variants may have a set each
    if varied and failed.merge(solved).value_counts(_SET_KEYS, dropna=False).max() == len(variants):
        # A failed set has every variant of the tables, so one failed for all sets and is not there.
        variants = variants.reset_index(drop=True).reindex(range(len(variants) + 1))
    wanted = failed.merge(variants, how="cross").merge(solved, how="left", indicator=True)
    lacking = wanted[wanted.pop("_merge") == "left_only"]
    if "problem" in varied:  # a data set may have only some of the problems
        run = set(zip(solved["dataset"], solved["problem"], strict=True))
        is_run = [each in run for each in zip(lacking["dataset"], lacking["problem"], strict=True)]
        is_known = lacking["dataset"].isin(solved["dataset"]) & lacking["problem"].notna()
        lacking = lacking[np.array(is_run, dtype=bool) | ~is_known]
    lacking = lacking.assign(**{FAILED: True, findings.error_column: np.inf})
    return pd.concat([results.astype(keys), lacking], ignore_index=True)


def _failed_sets(findings: Findings) -> pd.DataFrame:
    return findings.sets[findings.sets["status"] == "failed"]


@once
def relative_errors(findings: Findings) -> pd.DataFrame:
    """A row per solution, with its `error`, its `scale` and their ratio `relative_error`.

    `SCALE` says what the scale is, and `of_optimum` whether it is the optimum's size. The other
    columns are `series`, `seed`, `FAILED`, the case, `size`, and the numbers of the `variant` and
    the `cell`. `all-rows` is repeated at every size.
    """
    results = with_failures(findings).dropna(subset=findings.error_column)
    varied = [results[name] for name in findings.variant_columns] or [pd.Series(0, results.index)]
    scores = results[["series", "seed", FAILED, *CASE_COLUMNS, "size"]].assign(
        error=results[findings.error_column].astype(float),
        variant=results.groupby(varied, dropna=False).ngroup(),
    )
    references = results[findings.reference_column].astype(float).abs()
    scores = _with_scales(scores, references)
    shares = scores["error"] / scores["scale"]
    scores["error"] = scores["error"].mask(shares.abs() < ROUNDING, 0.0)
    scores["relative_error"] = shares.mask(shares < ROUNDING, 0.0)
    whole = scores["series"].isin(sizeless_series(findings))
    if findings.rolling and whole.all():
        scores["size"] = scores["size"].max()
    scores = _at_every_size(scores, whole)
    return scores.assign(cell=scores.groupby([*CASE_COLUMNS, "size", "variant"]).ngroup())


def _with_scales(scores: pd.DataFrame, references: "pd.Series[float]") -> pd.DataFrame:
    """Add each row's scale. It is 1 where the optimum and all errors are 0."""
    model, errors = ["dataset", "dimension", "variant"], scores["error"]
    real = errors.where(np.isfinite(errors) & (errors > ROUNDING * references + 1e-12))
    table = scores.assign(reference=references, real=real)
    folds = table.groupby([*model, "fold"])["reference"].first()
    parts = folds.groupby(model).mean(), table.groupby(model)["real"].median()
    scales = pd.concat(parts, axis=1).max(axis=1)
    scales = scales.where(scales > 1e-12, 1.0)
    of_optimum = scales == parts[0].reindex(scales.index)
    return scores.join(pd.DataFrame({"scale": scales, "of_optimum": of_optimum}), on=model)


def _at_every_size(scores: pd.DataFrame, whole: "pd.Series[bool]") -> pd.DataFrame:
    """Repeat the `whole` rows at each size that the others have in their case."""
    if whole.all() or not whole.any():
        return scores
    case = list(CASE_COLUMNS)
    sizes = scores[~whole].drop_duplicates([*case, "size"]).set_index(case)["size"]
    repeated = scores[whole].drop(columns="size").join(sizes, on=case, how="inner")
    return pd.concat([scores[~whole], repeated], ignore_index=True)


def _compare(scores: pd.DataFrame) -> pd.DataFrame:
    """A row per series: its `_SUMMARY`, and whether it has results in every cell with any."""
    rows = [(name, *_summarise(group)) for name, group in scores.groupby("series")]
    table = pd.DataFrame(rows, columns=["series", *_SUMMARY]).astype(_SUMMARY)
    reached = scores.loc[~scores[FAILED], "cell"].nunique()
    return table.assign(complete=(table["cells"] == reached) & (reached > 0))


def _summarise(scores: pd.DataFrame) -> tuple[float, ...]:
    """The values of `_SUMMARY` for one series."""
    scores = scores.sort_values("error")
    errors = scores["error"].to_numpy()
    _, cell, counts = np.unique(scores["cell"], return_inverse=True, return_counts=True)
    weights = 1 / counts[cell] / len(counts)
    ninth_decile = errors[np.searchsorted(weights.cumsum(), 0.9 - 1e-9)]
    finite = np.isfinite(errors)
    finite_mean = np.average(errors[finite], weights=weights[finite]) if finite.any() else np.inf
    tail = errors[-1], ninth_decile, round(weights[~finite].sum(), 12), finite_mean
    reached = scores.loc[~scores[FAILED], "cell"].nunique()
    shares = scores["relative_error"].to_numpy()
    relative = _median(shares, weights), float((weights * shares).sum())
    mean = float((weights * errors).sum())
    return _median(errors, weights), mean, *tail, reached, *relative


def _median(values: NDArray[np.float64], weights: NDArray[np.float64]) -> float:
    order = values.argsort()
    # Averaging the two sides of one half gives the ordinary median when the weights are equal.
    middle = np.searchsorted(weights[order].cumsum(), [0.5 - 1e-9, 0.5 + 1e-9])
    return float(values[order][middle].mean())


def _best_first(table: pd.DataFrame, *, relative: bool, by_mean: bool = False) -> pd.DataFrame:
    median = ("mean" if by_mean else "median") + ("_relative_error" if relative else "_error")
    keys = ["cells", median, "infeasible", "finite_mean", "series"]
    return table.sort_values(keys, ascending=[key != "cells" for key in keys], ignore_index=True)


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
