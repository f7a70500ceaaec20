"""What only a rolling backtest reports: realised values, energy scores and calibration."""

import math

import pandas as pd

from evaluation.figures.text import number, percent
from runner.report.comparisons import energy_comparisons
from runner.report.findings import Findings
from runner.report.page_tables import Table, looked_up, series_table
from runner.report.ranking import backtest_means, unconditioned_series
from runner.report.view import View

_ENDS = ["difference", "low", "high"]


def realised_tables(view: View) -> list[tuple[str, Table]]:
    """Give for each data set and problem its name, and a table of its series' means."""
    return [(name, _realised(view, part)) for name, part in view.findings.by_unit()]


def _realised(view: View, part: Findings) -> Table:
    means = backtest_means(part)
    columns = {
        "Realised value": looked_up(means["mean_realised"], lambda x: _value(view, x)),
        "Energy score": looked_up(means["mean_energy_score"], number),
    }
    pairs = energy_comparisons(part)
    for rival in [*unconditioned_series(part)[:1], *view.baselines[:1]]:
        own = pairs[pairs["against"] == rival].set_index("series")
        texts = pd.Series({name: _interval(*row) for name, *row in own[_ENDS].itertuples()})
        title = f"Energy score minus {rival}" + " (95% interval)" * bool(own["low"].notna().any())
        columns[title] = looked_up(texts, lambda text: text if isinstance(text, str) else "–")
    for title, name in ("Coverage", "mean_coverage"), ("Nominal", "mean_nominal_coverage"):
        columns[title] = looked_up(means[name], lambda x: percent(x) if x == x else "–")
    table = series_table(view, [*view.shown, *view.baselines], columns)
    if not part.against_best_found and table.head[1:2] == ["Realised value"]:
        best = _value(view, part.optima["optimum"].mean())
        table.rows.append(["Perfect foresight", best, *["–"] * (len(table.head) - 2)])
    return table


def _value(view: View, value: float) -> str:
    return view.worst if math.isinf(value) else number(value, 4)


def _interval(mean: float, low: float, high: float) -> str:
    ends = f" ({number(low)} to {number(high)})" if math.isfinite(low + high) else ""
    return number(mean) + ends if math.isfinite(mean) else "–"
