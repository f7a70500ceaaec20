import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from runner.report.findings import Findings
from runner.report.page import build_report
from runner.report.ranking import best_by_size, rank


def experiment(*runs):
    """Make findings from (series, size, seed, an error per variant or else a status)."""
    sets, results = [], []
    for series, size, seed, outcome in runs:
        row = {"series": series, "dimension": 5, "size": size, "seed": seed}
        if isinstance(outcome, str):
            sets.append(row | {"status": outcome, "message": "<no room>", "seconds": 99.0})
            continue
        sets.append(row | {"status": "ok", "message": None, "seconds": size / 10})
        results += [row | {"w": w, "discretization_error": e} for w, e in enumerate(outcome)]
    return Findings(
        name="trial",
        description="",
        facts={"Data": "a&b.csv"},
        generated_data=False,
        sets=pd.DataFrame(sets).astype({"seed": "Int64"}),
        results=pd.DataFrame(results),
        optima=pd.DataFrame(),
        variant_columns=("w",),
        plot=lambda results, optima, title: None,
    )


def words(findings):
    page = build_report(findings)["report.html"].decode()
    return " ".join(re.sub(r"<[^>]*>", "", page).split())


def titled(results, optima, title):
    figure = Figure(figsize=(1, 1))
    figure.suptitle(title)
    return figure


def test_series_rank_by_median_not_mean():
    table = rank(
        experiment(
            ("steady", 10, None, [3, 3, 3]),
            ("spiky", 20, None, "failed"),
            ("spiky", 10, None, [0, 1, 20]),
        )
    )
    assert table.to_dict("list") == {
        "series": ["spiky", "steady"],
        "sets": [1, 1],
        "median_error": [1, 3],
        "mean_error": [pytest.approx(7), pytest.approx(3)],
        "worst_error": [20, 3],
        "mean_seconds": [1, 1],
        "complete": [True, True],
    }


def test_a_series_with_only_the_easy_cells_wins_only_there():
    findings = experiment(
        ("broken", 10, None, "failed"),
        ("partial", 10, None, "skipped"),
        ("partial", 20, None, [1]),
        ("whole", 10, None, [8]),
        ("whole", 20, None, [2]),
    )
    assert list(rank(findings)["series"]) == ["whole", "partial", "broken"]
    assert list(rank(findings)["complete"]) == [True, False, False]
    assert list(best_by_size(findings)["series"]) == ["whole", "partial"]
    assert "partial †" in words(findings)


def test_seeds_that_fail_in_the_hard_cell_do_not_flatter_a_series():
    easy = [("a", 20, seed, [1]) for seed in range(3)]
    table = rank(experiment(*easy, ("a", 10, 0, [9]), ("a", 10, 1, "failed")))
    assert table.loc[0, "median_error"] == 5
    assert table.loc[0, "mean_error"] == pytest.approx(5)


def test_the_spread_is_over_seeds_not_variants():
    best = best_by_size(experiment(("a", 10, 0, [0, 2, 50]), ("a", 10, 1, [1, 4, 90])))
    assert best.loc[0, ["median_error", "seed_low", "seed_high", "seeds"]].tolist() == [3, 2, 4, 2]


@pytest.mark.parametrize(("lucky", "close"), [(1, True), (3, False)])
def test_a_lead_within_the_runner_ups_spread_is_called_so(lucky, close):
    seeded = [("b", 10, seed, [error]) for seed, error in enumerate([lucky, 4, 5])]
    findings = experiment(("a", 10, None, [2]), *seeded)
    text = words(findings)
    assert best_by_size(findings).loc[0, "within_spread"] == close
    assert "a is best, with a median error of 2 against 4 for b." in text
    assert ("That lead is within the spread" in text) == close


@pytest.mark.parametrize(
    ("runs", "answer"),
    [
        ([("a", 10, 0, [0])], "a, the only method with results"),
        ([("a", 10, 0, [2, 2]), ("b", 10, 0, [2, 2])], "a and b tie"),
        ([("a", 10, 0, [1]), ("b", 20, 0, [2])], "No method has results for the whole grid"),
        ([("a", 10, 0, [np.nan])], "no true optimum"),
        ([("a", 10, 0, [1, np.nan]), ("b", 10, 0, [np.inf, np.nan])], "a is best"),
        ([("a", 10, 0, "failed")], "no set was evaluated"),
    ],
)
def test_degenerate_grids_get_an_honest_answer(runs, answer):
    assert answer in words(replace(experiment(*runs), variant_columns=(), plot=titled))


def test_setbacks_are_grouped_by_reason():
    findings = experiment(("a", 10, 0, "failed"), ("b", 20, 0, "failed"), ("c", 10, 0, "skipped"))
    text = words(findings)
    assert "Failed: 2 sets. &lt;no room&gt; a; b · dimension 5 · size 10, 20" in text
    assert "Skipped: 1 set." in text
    assert best_by_size(findings).empty


@pytest.mark.parametrize("generated", [True, False])
def test_generated_data_are_declared(generated):
    findings = replace(experiment(("a", 10, 0, "failed")), generated_data=generated)
    assert ("The data are generated" in words(findings)) == generated


def test_the_problem_draws_the_best_the_best_seeded_and_the_worst():
    titles = []
    runs = [("a", 10, None, [1]), ("b", 10, 0, [2]), ("c", 10, 0, [3]), ("d", 10, 0, [4])]
    build_report(replace(experiment(*runs), plot=lambda _, __, title: titles.append(title)))
    assert titles == ["Dimension 5: a", "Dimension 5: b", "Dimension 5: d"]


def test_users_text_stays_text_in_a_self_contained_page():
    names = [r"$\bad{$", "<script>", "=1+1", "_x", "../a", "long" * 99]
    findings = experiment(*[(name, 10, 0, [n, n + 1]) for n, name in enumerate(names)])
    variant = r"../$\bad{$"
    results = findings.results.rename(columns={"w": variant})
    files = build_report(
        replace(findings, results=results, variant_columns=(variant,), plot=titled)
    )
    page = files.pop("report.html").decode()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert {"figures/split-by-variant-1.png", "figures/solutions-best.png"} <= set(files)
    assert all(re.fullmatch(r"figures/[a-z0-9-]+\.png", path) for path in files)
    assert page.count('src="data:image/png') == page.count("src=") == len(files)


def test_the_ranking_loads_no_plotting_library():
    check = "import sys, runner.report.ranking; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
