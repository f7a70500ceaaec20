"""What differs between two result folders, judged by their tables.

Sets are matched by their place in the grid, since an id changes with the data and the options.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evaluation.grid import plain
from evaluation.statistics.paired import paired_interval
from runner.plan.grid import CASE_COLUMNS, FOR_VARIANT, GAP_COLUMNS
from runner.report.tables import read_tables, variant_columns
from runner.store.notes import read_settings

_PLACE = ["series", *CASE_COLUMNS, "size", "seed"]
_VALUES = "in_sample", "out_of_sample", "optimum", "infeasible_share"
_ROUNDING = 1e-6
_SIDES = "_a", "_b"
_PAIRED = "series", "of", "pairs", "infeasible", "difference", "low", "high", "units", "unit"

_Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Differences:
    """How folder B differs from folder A."""

    settings: list[tuple[str, str, str]]
    """The name of each that differs, with its value in A and in B."""
    notes: list[str]
    """What could not be compared."""
    sets: pd.DataFrame
    """A row per set of either folder, with its `place` in the grid and its `change`."""
    results: pd.DataFrame
    """The same for each set and variant. A `change` is "same", "only in A", "only in B" or why."""
    measure: str
    """The column of results.csv that `paired` is about."""
    paired: pd.DataFrame
    """B minus A, for each series in each data set and problem, with its 95% interval."""


def compare_folders(first: Path, second: Path) -> Differences:
    """Give the differences between the tables of the latest sweeps that ended in two folders."""
    a, b = read_tables(first), read_tables(second)
    known = read_settings(first), read_settings(second)
    notes = [
        f"{side} does not record its data's checksum, settings and versions, so only its tables "
        "are compared."
        for side, each in zip("AB", known, strict=True)
        if not each
    ]
    facts = [_facts(t, each if all(known) else {}) for t, each in zip((a, b), known, strict=True)]
    settings = [
        (name, *values)
        for name in facts[0] | facts[1]
        if len(set(values := (facts[0].get(name, "–"), facts[1].get(name, "–")))) > 1
    ]
    if all(each["sets"]["dataset"].nunique() == 1 for each in (a, b)):  # whatever they are called
        b = {name: each.assign(dataset=a["sets"]["dataset"][0]) for name, each in b.items()}
    varied, other = variant_columns(a), variant_columns(b)
    rows = a["results"], b["results"]
    if set(varied) != set(other):
        notes.append(
            f"The variants differ in {', '.join(varied) or 'nothing'} in A, and in "
            f"{', '.join(other) or 'nothing'} in B, so no results can be paired."
        )
        rows, varied = (rows[0].iloc[:0], rows[1].iloc[:0]), []
    # A gap to the best decision found has another reference in each folder.
    measure = "out_of_sample" if any(GAP_COLUMNS[0] in x for x in rows) else "discretization_error"
    results = _matched(*rows, [*_PLACE, *varied], [*_VALUES, "discretization_error"])
    results["change"] = _result_changes(results)
    sets = _matched(_with_rows(a), _with_rows(b), [*_PLACE, FOR_VARIANT], ["status", "rows"])
    sets["change"] = [_set_change(row) for row in sets.to_dict("records")]
    paired = pd.DataFrame(_paired(results, measure), columns=_PAIRED)
    return Differences(settings, notes, sets, results, measure, paired)


def _facts(tables: _Tables, known: dict[str, dict[str, str]]) -> dict[str, str]:
    """Give what a folder was made from: what it records, and what its tables show."""
    facts = {f"{topic}: {k}": value for topic, each in known.items() for k, value in each.items()}
    axes = {name: tables["sets"][name] for name in _PLACE}
    axes |= {name: tables["results"][name] for name in variant_columns(tables)}
    return facts | {
        f"grid: {name}": ", ".join(sorted(map(_text, values.dropna().unique()), key=_natural))
        for name, values in axes.items()
    }


def _natural(text: str) -> tuple[int, str]:
    return len(text) * text.isdecimal(), text


def _text(value: Any) -> str:
    return "" if pd.isna(value) else plain(value)


def _with_rows(tables: _Tables) -> pd.DataFrame:
    """Give the table of sets, with the `rows` of each: its scenarios' probabilities by label."""
    keys = ["set_id", "dataset", "fold"]
    rows: dict[tuple[Any, ...], dict[Any, float]] = {}
    lines = tables["scenarios"].reindex(columns=[*keys, "origin", "scenario", "probability"])
    for *key, origin, label, share in lines.to_numpy():  # only a rolling backtest has origins
        rows.setdefault(tuple(key), {})[str(origin), str(label)] = share
    chosen = [rows.get(tuple(key), {}) for key in tables["sets"][keys].to_numpy()]
    return tables["sets"].assign(rows=pd.Series(chosen, dtype=object))


def _matched(a: pd.DataFrame, b: pd.DataFrame, keys: list[str], kept: list[str]) -> pd.DataFrame:
    """Join two tables on `keys`, as text. `_in` says which have each row, and `place` names it."""
    sides = (each.reindex(columns=[*keys, *kept]) for each in (a, b))
    left, right = (
        each.assign(**{k: each[k].astype(object).map(_text).astype(str) for k in keys})
        for each in sides
    )
    both = left.merge(right, "outer", keys, suffixes=_SIDES, indicator="_in")
    shown = [k for k in keys[1:] if k in ("size", "seed") or both[k].nunique() > 1]
    both["place"] = [
        ", ".join([series, *(f"{k} {v}" for k, v in zip(shown, values, strict=True) if v)])
        for series, *values in both[["series", *shown]].to_numpy()
    ]
    return both


def _set_change(row: Any) -> str:
    if row["_in"] != "both":
        return "only in A" if row["_in"] == "left_only" else "only in B"
    was, now = row["rows_a"], row["rows_b"]
    if row["status_a"] != row["status_b"]:
        return f"status {row['status_a']} → {row['status_b']}"
    if was.keys() != now.keys():
        return "other rows"
    return "other probabilities" if any(abs(was[k] - now[k]) > _ROUNDING for k in was) else "same"


def _result_changes(results: pd.DataFrame) -> "pd.Series[str]":
    changes = pd.Series("same", results.index)
    for name in "optimum", "in_sample", "infeasible_share", "out_of_sample":  # the last one wins
        was, now = (results[name + side].astype(float) for side in _SIDES)
        noise = 1e-9 * was.abs().groupby(results["dataset"]).transform("median").fillna(0)
        for at in results.index[~np.isclose(was, now, _ROUNDING, noise, equal_nan=True)]:
            changes[at] = f"{name} {was[at]:.7g} → {now[at]:.7g}".replace(" nan", " none")
    changes[results["_in"] == "left_only"] = "only in A"
    changes[results["_in"] == "right_only"] = "only in B"
    return changes


def _paired(results: pd.DataFrame, measure: str) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of `paired`. Data sets and problems share no unit, so each has its own."""
    both = results[results["_in"] == "both"]
    apart = [name for name in ("dataset", "problem") if name in both and both[name].nunique() > 1]
    for (series, *where), part in both.groupby(["series", *apart]):
        was, now = (part[measure + side].astype(float) for side in _SIDES)
        usable = np.isfinite(was), np.isfinite(now)
        differences = (now - was).where(usable[0] & usable[1])
        differences = differences.mask(part["change"].eq("same") & differences.notna(), 0.0)
        unit = "fold" if part["fold"].nunique() > 1 else "seed"
        found = paired_interval(differences.groupby(part[unit]).mean())
        infeasible = " → ".join(str((~each).sum()) for each in usable)
        head = series, ", ".join(map(str, where)), len(part), infeasible
        yield *head, found.mean, found.low, found.high, found.units, unit
