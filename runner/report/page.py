"""The report: one self-contained page with its tables, its figures as files, and LaTeX."""

import math
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from evaluation.figures.layout import duration, number, percent
from runner.plan.grid import CASE_COLUMNS, EVALUATE_TIME, SOLVE_TIMES
from runner.report.figures import CaptionedFigure, draw_figures, encode
from runner.report.findings import Findings, choose_wording
from runner.report.ranking import (
    SCALE,
    backtest_means,
    energy_comparisons,
    generated_sets,
    mixes_scales,
    sizeless_series,
    standings,
    standings_by,
    unconditioned_series,
)
from runner.report.view import (
    Example,
    View,
    compare_given,
    error_tolerance,
    group_failures,
    list_spans,
    optimism,
    stability,
    sufficient_sizes,
)
from runner.store.results import describe_gap

_MOST_PARTS = 12
_ENDS = ["difference", "low", "high"]
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: rf"\textsuperscript{{{n}}}" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "[": "{[}",  # after a line break, LaTeX would read these two as its options
        "*": "{*}",
        "⁻": r"\textsuperscript{$-$}",
        "−": "$-$",
        "×": r"$\times$",
        "–": r"\textendash{}",
        "†": r"\dag{}",
    }
)

_Cell = Callable[[str], str]


@dataclass(frozen=True)
class Table:
    """Headings and rows of plain text."""

    head: list[str]
    rows: list[list[str]]


def build_report(view: View) -> dict[str, bytes]:
    """The contents of `report.html`, `ranking.tex` and `figures/*` by relative path.

    To add a section, put it in `templates/report.html`, and pass what it shows from here. To add
    a figure, yield it from `draw_figures`.
    """
    figures = [
        CaptionedFigure(each.name, each.title, each.caption, encode(each.figure))
        for each in draw_figures(view)
    ]
    files = {
        f"figures/{each.name}.{suffix}": content
        for each in figures
        for suffix, content in encode(each.figure).items()
    }
    ranking = ranking_table(view, view.methods, brief=True)
    notes = [f"The measure is the {view.measure}.", *view.verdict.sentences]
    return {
        "report.html": write_page(view, figures).encode(),
        "ranking.tex": as_latex(ranking, notes).encode(),
        **files,
    }


def write_page(view: View, figures: list[CaptionedFigure]) -> str:
    """The page, with the encoded `figures` inside it."""
    findings = view.findings
    parts = list(_parts(view)) if view.verdict.choice and not findings.rolling else []
    sized = [name for name in view.methods if name not in sizeless_series(findings)]
    one_size = findings.of_series(sized).measured["size"].nunique() <= 1
    shifted = findings.sets.reindex(columns=["series", "kind"]).query(
        "kind in ('shifted', 'mixed')"
    )
    has_intervals = any(each.name == "error-differences" for each in figures)
    return (
        _environment()
        .get_template("report.html")
        .render(
            view=view,
            findings=findings,
            verdict=view.verdict,
            words=choose_wording(findings),
            scale=SCALE,
            by_share=mixes_scales(findings) or findings.has_folds,
            figures=figures,
            one_size=one_size,
            lead="error-differences" if one_size and has_intervals else "error-overview",
            parts=parts[:_MOST_PARTS],
            part_count=len(parts),
            realised=realised_tables(view) if findings.rolling else [],
            shifted=list(shifted["series"].unique()),
            compare_given=compare_given,
            failures=group_failures(findings.sets),
            spans=list_spans(findings.cases).to_dict("records"),
        )
    )


def _parts(view: View) -> Iterator[tuple[str, Findings, float]]:
    """Yield the name, findings and tolerance of each data set and problem, which has one unit."""
    for name, part in view.findings.by_unit():
        if part.measured["series"].isin(view.shown).any():
            yield name, part, error_tolerance(part)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("runner.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    tables = (
        ranking_table,
        medians_by,
        times_table,
        example_table,
        evidence_tables,
        infeasible_table,
    )
    environment.globals.update({each.__name__: each for each in tables})
    environment.filters.update(number=number, gap=describe_gap)
    environment.filters["base64"] = lambda data: b64encode(data).decode()
    environment.tests["finite"] = math.isfinite
    return environment


def _series_table(view: View, names: Iterable[str], columns: Mapping[str, _Cell]) -> Table:
    """Fill in each column for each series, and leave out the columns that are all dashes."""
    names = list(names)
    cells = {title: [cell(name) for name in names] for title, cell in columns.items()}
    cells = {title: column for title, column in cells.items() if set(column) - {"–"}}
    labels = [_label(view, name) for name in names]
    return Table(
        ["Method", *cells], [list(row) for row in zip(labels, *cells.values(), strict=True)]
    )


def _label(view: View, name: str) -> str:
    if name in view.baselines:
        return f"{name} (reference)"
    return f"{view.methods.index(name) + 1}. {name}" + " †" * (
        not view.ranking.at[name, "complete"]
    )


def _looked_up(values: "pd.Series[Any]", write: Callable[[float], str]) -> _Cell:
    return lambda name: write(values.get(name, math.nan))


def ranking_table(view: View, names: Iterable[str], *, brief: bool = False) -> Table:
    """The ranking of some methods and the baselines. `brief` makes it fit a printed page."""
    ranking, error = view.ranking, choose_wording(view.findings).error
    first = "mean" if view.findings.rolling else "median"
    columns = {f"{first.capitalize()} {error}": _looked_up(ranking[f"{first}_error"], view.write)}
    if not brief and not view.findings.rolling:
        if view.unit and not mixes_scales(view.findings):
            in_units = _looked_up(ranking["in_objective"], lambda value: view.write(value, ""))
            columns["In the objective's units"] = in_units
        columns[f"Mean {error}"] = _looked_up(ranking["mean_error"], view.write)
        columns[f"Worst {error}"] = _looked_up(ranking["worst_error"], view.write)
    for rival, table in list(view.differences.items())[-1 if brief else 0 :]:
        texts = {name: _interval(view, *row) for name, *row in table.itertuples()}
        has_ends = table["low"].notna().any()
        title = f"Minus {rival}" + " (95% interval)" * bool(has_ends)
        columns[title] = lambda name, texts=texts: texts.get(name, "–")  # type: ignore[misc]
    columns["Selecting"] = _looked_up(ranking["mean_seconds"].drop(view.baselines), duration)
    sets = view.findings.sets
    for status in ("failed", "dropped"):
        counts = sets.loc[sets["status"] == status, "series"].value_counts()
        columns[f"Sets {status}"] = _looked_up(counts, number)
    return _series_table(view, [*names, *view.baselines], columns)


def _interval(view: View, mean: float, low: float, high: float) -> str:
    if math.isinf(mean):
        return view.worst if mean > 0 else f"rival {view.worst}"
    ends = f" ({view.write(low)} to {view.write(high)})" if math.isfinite(low + high) else ""
    return view.write(mean) + ends


def medians_by(view: View, key: str) -> Table:
    """The median errors at each `size`, or of each `dataset` or `problem`."""
    if key == "problem":
        by_problem = view.scaled.by_problem().items()
        parts = {name: standings(part).set_index("series") for name, part in by_problem}
    else:
        table = standings_by(view.scaled, key).set_index("series")
        parts = {f"Size {at}" if key == "size" else str(at): t for at, t in table.groupby(key)}
    columns = {}
    for title, part in parts.items():
        marks = part["complete"].map({True: "", False: " †"})
        texts = part["median_error"].map(view.write) + marks
        columns[title] = _looked_up(texts, lambda text: text if isinstance(text, str) else "–")
    return _series_table(view, [*view.shown, *view.baselines], columns)


def times_table(view: View, size: int) -> Table:
    """The mean times for one case with all its variants, at `size` and on all rows."""
    keys = ["series", *CASE_COLUMNS, "size", "seed"]
    names = [*SOLVE_TIMES, EVALUATE_TIME]

    def means(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        table = table[
            (table["size"] == size) | table["series"].isin(sizeless_series(view.findings))
        ]
        times = table.reindex(columns=[*keys, *columns]).astype(dict.fromkeys(columns, float))
        return times.groupby(keys, dropna=False).sum(min_count=1).groupby("series").mean()

    select = means(generated_sets(view.scaled), ["seconds"])["seconds"]
    solve, full, evaluate = (times for _, times in means(view.scaled.results, names).items())
    columns = {
        "Selecting": select.drop(view.baselines, errors="ignore"),
        "Solving": solve,
        "Both": select + solve,
        "Evaluating": evaluate,
    }
    timed = [name for name in (*view.shown, *view.baselines) if name in select]
    table = _series_table(view, timed, {k: _looked_up(v, duration) for k, v in columns.items()})
    if not view.baselines and not view.findings.rolling and full.notna().any():
        cells = [duration(full.max()) if k in ("Solving", "Both") else "–" for k in table.head[1:]]
        table.rows.append([f"Solving on {choose_wording(view.findings).judged_on}", *cells])
    return table


def example_table(view: View, example: Example, values: pd.DataFrame) -> Table:
    """An example's errors with `values`, which are its metrics or its decisions' parts."""
    errors = [0.0] * example.has_optimum + list(example.errors)
    labels = list(values.index[: int(example.has_optimum)])
    labels += [_label(view, name) for name in example.errors.index]
    rows = [
        [label, view.write(error), *map(number, row)]
        for label, error, row in zip(labels, errors, values.to_numpy(), strict=True)
    ]
    error_name = choose_wording(view.findings).error.capitalize()
    return Table(["Method", error_name, *map(str, values)], rows)


def evidence_tables(view: View, part: Findings, tolerance: float) -> dict[str, Table]:
    """The tables of accuracy, stability and optimism for one data set and problem."""
    part = part.of_series(view.shown)
    sizes = sufficient_sizes(part, tolerance).set_index("series")
    solutions = part.measured.groupby(["series", "size"]).size().groupby("series").min()

    def reached(size: float) -> str:
        return "not reached" if math.isnan(size) else f"{size:,.0f}"

    def by_size(table: pd.DataFrame) -> Table:
        table = table.mask(table.abs() < noise, 0.0)
        columns = {f"Size {size}": column for size, column in table.items()}
        cells = {k: _looked_up(v, lambda x: view.write(x, "")) for k, v in columns.items()}
        return _series_table(view, [name for name in view.shown if name in table.index], cells)

    noise = 1e-9 * part.results["in_sample"].abs().max() + 1e-12
    most = _looked_up(sizes["nine_in_ten"], reached)
    enough = {
        "For the median": _looked_up(sizes["median"], reached),
        "For 9 in 10 solutions": lambda name: most(name) if solutions.get(name, 0) >= 10 else "–",
    }
    return {
        "enough": _series_table(view, [name for name in view.shown if name in sizes.index], enough),
        "own": by_size(stability(part, "in_sample")),
        "judged": by_size(stability(part, "out_of_sample")),
        "optimism": by_size(optimism(part)),
    }


def infeasible_table(view: View) -> Table:
    """How many decisions of each series that has any are infeasible, and on what share."""
    findings = view.findings
    shares = findings.results["infeasible_share"].astype(float).where(findings.infeasible)
    table = shares.groupby(findings.results["series"]).agg(["size", "count", "mean", "max"])
    table = table[table["count"] > 0].sort_values("count", ascending=False, kind="stable")
    counts, totals = (_looked_up(table[column], number) for column in ("count", "size"))
    columns = {
        "Infeasible decisions": lambda name: f"{counts(name)} of {totals(name)}",
        "Mean share of rows": _looked_up(table["mean"], percent),
        "Worst share of rows": _looked_up(table["max"], percent),
    }
    return _series_table(view, table.index, columns)


def realised_tables(view: View) -> list[tuple[str, Table]]:
    """The name of each data set and problem, with a table of its series' means."""
    return [(name, _realised(view, part)) for name, part in view.findings.by_unit()]


def _realised(view: View, part: Findings) -> Table:
    means = backtest_means(part)
    columns = {
        "Realised value": _looked_up(means["mean_realised"], lambda x: _value(view, x)),
        "Energy score": _looked_up(means["mean_energy_score"], number),
    }
    pairs = energy_comparisons(part)
    for rival in [*unconditioned_series(part)[:1], *view.baselines[:1]]:
        own = pairs[pairs["against"] == rival].set_index("series")
        texts = pd.Series({name: _score_interval(*row) for name, *row in own[_ENDS].itertuples()})
        title = f"Energy score minus {rival}" + " (95% interval)" * bool(own["low"].notna().any())
        columns[title] = _looked_up(texts, lambda text: text if isinstance(text, str) else "–")
    for title, name in ("Coverage", "mean_coverage"), ("Nominal", "mean_nominal_coverage"):
        columns[title] = _looked_up(means[name], lambda x: percent(x) if x == x else "–")
    table = _series_table(view, [*view.shown, *view.baselines], columns)
    if not part.against_best_found and table.head[1:2] == ["Realised value"]:
        best = _value(view, part.optima["optimum"].mean())
        table.rows.append(["Perfect foresight", best, *["–"] * (len(table.head) - 2)])
    return table


def _value(view: View, value: float) -> str:
    return view.worst if math.isinf(value) else number(value, 4)


def _score_interval(mean: float, low: float, high: float) -> str:
    ends = f" ({number(low)} to {number(high)})" if math.isfinite(low + high) else ""
    return number(mean) + ends if math.isfinite(mean) else "–"


def as_latex(table: Table, notes: list[str]) -> str:
    """A `tabular` that needs the package booktabs, with `notes` as comments above it."""
    head, *rows = (" & ".join(map(_escape, row)) + r" \\" for row in (table.head, *table.rows))
    lines = [
        *(f"% {' '.join(note.split())}" for note in [r"Needs \usepackage{booktabs}.", *notes]),
        rf"\begin{{tabular}}{{l{'r' * (len(table.head) - 1)}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _escape(text: str) -> str:
    return " ".join(text.split()).translate(_ESCAPES).replace("--", "-{}-{}")
