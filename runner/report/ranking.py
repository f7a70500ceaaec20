"""Which series is best, overall and at each size.

A *cell* is one data set, fold, dimension, size and variant. Series are compared fairly in two ways:
every cell weighs the same however many seeds reached it, and a series that lacks a cell which
another has is *incomplete*, and ranks behind those that have more. An infeasible decision has an
infinite error, and so has each solution that a failed set lacks. A skipped or dropped set is no
failure. `all-rows` has one set in a case, which stands at every size of the others. So do a
rolling backtest's point forecast and its trees of a given branching.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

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
