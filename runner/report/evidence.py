"""Whether a method is good enough: its accuracy, stability and optimism (Kaut and Wallace 2007).

An infeasible decision or a failed set is infinitely bad in all three: leaving it out would flatter.
All three are in the units of the objective, so the report takes them by data set and problem.
"""

import math
from dataclasses import replace

import pandas as pd

from runner.plan.grid import CASE_COLUMNS
from runner.report.findings import Findings
from runner.report.ranking import FAILED, standings, standings_by, with_failures

_DEFAULT_SHARE = 0.01


def error_tolerance(findings: Findings) -> float:
    """Give the stated tolerance, or 1% of the median absolute reference value, to two digits.

    The default is NaN if there is neither an optimum nor a feasible decision.
    """
    if findings.error_tolerance is not None:
        return findings.error_tolerance
    models = findings.results.groupby([*CASE_COLUMNS, *findings.variant_columns], dropna=False)
    references = models[findings.reference_column].first().dropna().abs()
    return math.nan if references.empty else float(f"{_DEFAULT_SHARE * references.median():.2g}")


def sufficient_sizes(findings: Findings, tolerance: float) -> pd.DataFrame:
    """Give per `series` the smallest size from which on it meets the tolerance, smallest first.

    `median` is that size for the median error and `nine_in_ten` for 9 in 10 solutions; either is
    NaN if not reached. A size that was tried but lacks some cells does not meet the tolerance.
    Ties keep the order of the ranking.
    """
    keys = ["series", "size"]
    sets = findings.sets
    tried = sets.loc[~sets["status"].isin(["skipped", "dropped"]), keys].drop_duplicates()
    table = tried.merge(standings_by(findings, "size"), how="left", on=keys)
    table = table.sort_values("size", ascending=False)
    sizes = pd.DataFrame(index=pd.Index(standings(findings)["series"]))
    for name, column in {"median": "median_error", "nine_in_ten": "ninth_decile"}.items():
        meets = table["complete"].eq(True) & (table[column] <= tolerance)
        onwards = meets.groupby(table["series"]).cummin()
        sizes[name] = table[onwards].groupby("series")["size"].min().astype(float)
    return sizes.sort_values(["median", "nine_in_ten"]).reset_index()


def stability(findings: Findings, column: str) -> pd.DataFrame:
    """Give, as series by size, the median over cases and variants of the deviation over seeds.

    That is the sample standard deviation of `column`, so it is NaN for fewer than two seeds.
    """
    results, worst = _with_worst(findings)
    keys = [results[key] for key in ("series", "size", *CASE_COLUMNS, *findings.variant_columns)]
    values = results[column].astype(float)
    undefined = (values.isna() & worst).groupby(keys, dropna=False).any()
    seeds = results["seed"].groupby(keys, dropna=False).nunique()
    deviations = values.groupby(keys, dropna=False).std().mask(undefined, math.inf)
    return deviations.where(seeds > 1).groupby(level=[0, 1]).median().unstack()


def optimism(findings: Findings) -> pd.DataFrame:
    """Give, as series by size, the median amount by which `in_sample` beats `out_of_sample`."""
    results, worst = _with_worst(findings)
    excess = (results["in_sample"] - results["out_of_sample"]).astype(float)
    better = (excess if findings.sense == "max" else -excess).mask(worst, math.inf)
    return better.groupby([results["series"], results["size"]]).median().unstack()


def _with_worst(findings: Findings) -> tuple[pd.DataFrame, "pd.Series[bool]"]:
    """Give the results with the failures, and which of those rows are infeasible or failed."""
    results = with_failures(findings)
    return results, replace(findings, results=results).infeasible | results[FAILED]
