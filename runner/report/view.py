"""What the page, its figures and the LaTeX table share: the series shown and the errors' unit."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evaluation.figures.layout import MOST_SERIES
from evaluation.figures.text import score
from runner.report.comparisons import errors_by_series, subtract
from runner.report.details import Example, find_example
from runner.report.findings import Findings, choose_wording
from runner.report.ranking import (
    baseline_series,
    mixes_scales,
    relative_errors,
    standings,
    unconditioned_series,
)
from runner.report.verdict import Verdict, verdict


@dataclass(frozen=True, kw_only=True)
class View:
    """A sweep's findings, made ready to be shown."""

    findings: Findings
    """With errors in the objective's units, and 0 for those that are only rounding."""
    scaled: Findings
    """The same with errors in `unit`, for the series in `shown` and the baselines."""
    unit: str
    """Either "%" or, where percentages would mislead, "" for the objective's units."""
    of_optimum: bool
    """Whether every optimum is far enough from 0 to be the scale of its errors."""
    verdict: Verdict
    ranking: pd.DataFrame
    """The `standings` in `unit`, by series, with the median also `in_objective`."""
    methods: list[str]
    """All series but the baselines, in the order of the ranking."""
    shown: list[str]
    """The methods for which there is room: the first, the last and the user's own sets."""
    baselines: list[str]
    """The series of `all-rows` or `point-forecast`, the best first."""
    differences: dict[str, pd.DataFrame]
    """By rival, each other `series`' paired `difference` from it in `unit`, `low` and `high`."""
    examples: dict[str, Example]
    """For each problem, the decisions at the verdict's size where the methods differ most."""

    @property
    def measure(self) -> str:
        """The error's name and unit, for an axis."""
        gaps = self.findings.against_best_found
        name = "gap to the best decision found" if gaps else choose_wording(self.findings).error
        best = "perfect foresight" if self.findings.rolling else "the optimum"
        if not self.unit:
            return f"{name}, in the objective's units"
        return f"{name}, % of {best}" if self.of_optimum and not gaps else f"{name}, %"

    @property
    def worst(self) -> str:
        """What makes an error infinite in this sweep."""
        if not self.ranking["failed"].any():
            return "infeasible"
        return "infeasible or failed" if self.findings.infeasible.any() else "failed"

    def write(self, error: float, unit: str | None = None) -> str:
        """Write an error, by default in the view's unit, or else what made it infinite."""
        return score(error, self.unit if unit is None else unit).replace("infeasible", self.worst)


def make_view(findings: Findings) -> View:
    """Choose the unit and the series to show, and work out the verdict and the differences."""
    column, results = findings.error_column, findings.results
    # With no sets there are no failures or baselines to add, so the rows keep their index.
    scores = relative_errors(replace(findings, sets=findings.sets.head(0)))
    of_optimum = bool(scores["of_optimum"].all())
    relative = of_optimum or mixes_scales(findings)
    errors = scores["error"].mask(scores["relative_error"] == 0, 0.0)
    clean = replace(findings, results=results.assign(**{column: errors}))
    in_unit = 100 * scores["relative_error"] if relative else errors
    scaled = replace(findings, results=results.assign(**{column: in_unit}))

    plain = standings(clean).set_index("series")
    ranking = standings(scaled).set_index("series").reindex(plain.index) if relative else plain
    references = baseline_series(findings)
    baselines = [name for name in ranking.index if name in references]
    methods = [name for name in ranking.index if name not in baselines]
    found = verdict(findings)
    named = [found.choice.series, found.contenders[0]] if found.choice else []
    wanted = [*named, *methods[-1:], *(n for n in methods if n in findings.given_series), *methods]
    kept = list(dict.fromkeys(wanted))[:MOST_SERIES]
    rivals = [*found.contenders[:1], *(name for name in baselines if name == found.baseline)]
    rivals[1:1] = [name for name in unconditioned_series(findings)[:1] if name in methods]
    scaled = scaled.of_series([*kept, *baselines])
    size = found.choice.size if found.choice else None
    parts = {} if findings.rolling else scaled.by_problem()  # a backtest has no one decision
    examples = {name: find_example(part, size) for name, part in parts.items()}
    return View(
        findings=clean,
        scaled=scaled,
        unit="%" * relative,
        of_optimum=of_optimum,
        verdict=found,
        ranking=ranking.assign(in_objective=plain["median_error"]),
        methods=methods,
        shown=[name for name in methods if name in kept],
        baselines=baselines,
        differences=_differences(findings, rivals, relative=relative),
        examples={name: example for name, example in examples.items() if example},
    )


def _differences(
    findings: Findings, rivals: list[str], *, relative: bool
) -> dict[str, pd.DataFrame]:
    errors, tables = errors_by_series(findings), {}
    for rival in (name for name in rivals if name in errors):
        rows = {}
        for name in (name for name in errors if name != rival):
            difference = subtract(errors[name], errors[rival])
            each, share = (difference.overall(relative=way) for way in (relative, True))
            ends = np.array([each.mean, each.low, each.high]) * (100 if relative else 1)
            noise = np.isclose([share.mean, share.low, share.high], 0, atol=1e-9)
            rows[name] = np.where(noise, 0, ends) if each.units else [math.nan] * 3
        if rows:
            table = pd.DataFrame(rows, index=["difference", "low", "high"]).T
            tables[rival] = table.rename_axis("series")
    return tables
