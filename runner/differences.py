"""What differs between two runs of a sweep: the one comparison behind `compare` and `regress`.

Sets are matched by their place in the grid, since an id changes with the data and the options.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, BeforeValidator

from evaluation.grid import plain
from evaluation.statistics.paired import paired_interval
from runner.plan.grid import CASE_COLUMNS, FOR_VARIANT, GAP_COLUMNS
from runner.plan.identity import identify
from runner.report.tables import read_tables, variant_columns
from runner.store.notes import read_settings

VALUES = "out_of_sample", "infeasible_share", "in_sample", "optimum"
ROUNDING = 1e-6

_NOISE = 1e-12
_PLACE = ["series", *CASE_COLUMNS, "size", "seed"]
_PAIRED = "series", "of", "pairs", "infeasible", "difference", "low", "high", "units", "unit"

_Tables = dict[str, pd.DataFrame]
_Place = tuple[str, ...]
Values = Mapping[str, float]
# JSON has no infinity, and baselines hold it as "Infinity" or as null.
_Figure = Annotated[float, BeforeValidator(lambda value: math.inf if value is None else value)]


class SetFacts(BaseModel, frozen=True, ser_json_inf_nan="strings"):
    """What is compared of one set, and what a baseline keeps of it."""

    status: str
    rows: str | None = None
    """A hash of the chosen rows."""
    figures: dict[str, _Figure] = {}
    """Both distances or the energy score, and each variant's error. Less is better."""
    probabilities: list[float] | None = None
    values: dict[str, _Figure] | None = None
    """Each variant's `VALUES`, where it has them. None in a baseline that keeps only errors."""


def selection_change(old: SetFacts, new: SetFacts) -> str:
    """How the rows or probabilities of two sets differ, or "" if they do not."""
    if old.rows != new.rows:
        return "chose other rows"
    pairs = zip(old.probabilities or (), new.probabilities or (), strict=False)
    differ = any(abs(was - now) > ROUNDING for was, now in pairs)
    return "gave its rows other probabilities" * differ


def set_change(old: SetFacts, new: SetFacts) -> str:
    """How the status or the selection of two sets differs, or "" if neither does."""
    if old.status != new.status:
        return f"status {old.status} → {new.status}"
    return selection_change(old, new)


def value_changes(old: Values, new: Values, noise: Values) -> Iterator[str]:
    """Yield each value that differs by more than rounding, even for the better."""
    for name in {**old, **new}:
        was, now = old.get(name, math.nan), new.get(name, math.nan)
        if not math.isclose(was, now, rel_tol=ROUNDING, abs_tol=noise.get(name, ROUNDING)):
            yield f"{name} {was:.7g} → {now:.7g}".replace(" nan", " none")


def noise_in(values: Iterable[Values]) -> dict[str, float]:
    """By name, the difference that is only rounding. It shrinks for values in small units."""
    largest: dict[str, float] = defaultdict(float)
    for each in values:
        for name, value in each.items():
            largest[name] = max(largest[name], abs(value))
    return {name: max(ROUNDING * min(value, 1), _NOISE) for name, value in largest.items()}


@dataclass(frozen=True)
class Differences:
    """How folder B differs from folder A."""

    settings: list[tuple[str, str, str]]
    """The name of each setting that differs, with its value in A and in B."""
    notes: list[str]
    """What could not be compared."""
    sets: list[tuple[str, str]]
    """The place of each set of either folder, with "same", "only in A", "only in B" or a change."""
    results: list[tuple[str, str]]
    """The same for each set and variant."""
    measure: str
    """The column of results.csv that `paired` is about."""
    paired: pd.DataFrame
    """B minus A, for each series in each data set and problem, with its 95% interval."""


def compare_folders(first: Path, second: Path) -> Differences:
    """The differences between the tables of the latest sweeps that ended in two folders."""
    a, b = read_tables(first), read_tables(second)
    known = read_settings(first), read_settings(second)
    notes = [
        f"{side} does not record its data's checksum, settings and versions, so only its tables "
        "are compared."
        for side, each in zip("AB", known, strict=True)
        if not each
    ]
    was, now = (_settings(t, k if all(known) else {}) for t, k in zip((a, b), known, strict=True))
    settings = [(name, was.get(name, "–"), now.get(name, "–")) for name in was | now]
    if all(each["sets"]["dataset"].nunique() == 1 for each in (a, b)):  # whatever they are called
        b = {name: each.assign(dataset=a["sets"]["dataset"][0]) for name, each in b.items()}
    varied, other = variant_columns(a), variant_columns(b)
    rows = [a["results"], b["results"]]
    if set(varied) != set(other):
        notes.append(
            f"The variants differ in {', '.join(varied) or 'nothing'} in A, and in "
            f"{', '.join(other) or 'nothing'} in B, so no results can be paired."
        )
        rows, varied = [each.iloc[:0] for each in rows], []
    # A gap to the best decision found has another reference in each folder.
    measure = "out_of_sample" if any(GAP_COLUMNS[0] in x for x in rows) else "discretization_error"
    keys = [*_PLACE, *varied]
    old, new = (_values(each, keys, VALUES) for each in rows)
    noise = {
        name: noise_in(values for place, values in old.items() if place[1] == name)
        for name in {place[1] for place in old}
    }
    results = _changes(old, new, lambda at: next(value_changes(old[at], new[at], noise[at[1]]), ""))
    before, after = _set_facts(a), _set_facts(b)
    sets = _changes(before, after, lambda at: set_change(before[at], after[at]))
    return Differences(
        [each for each in settings if each[1] != each[2]],
        notes,
        _named(sets, [*_PLACE, FOR_VARIANT]),
        _named(results, keys),
        measure,
        pd.DataFrame(_paired(rows, keys, results, measure), columns=_PAIRED),
    )


def _settings(tables: _Tables, known: dict[str, dict[str, str]]) -> dict[str, str]:
    """What a folder was made from: what it records, and the grid that its tables show."""
    found = {f"{topic}: {k}": value for topic, each in known.items() for k, value in each.items()}
    axes = {name: tables["sets"][name] for name in _PLACE}
    axes |= {name: tables["results"][name] for name in variant_columns(tables)}
    for name, values in axes.items():
        texts = map(plain, values.dropna().unique())
        found[f"grid: {name}"] = ", ".join(sorted(texts, key=lambda x: (len(x) * x.isdecimal(), x)))
    return found


def _places(table: pd.DataFrame, keys: list[str]) -> list[_Place]:
    cells = table.reindex(columns=keys).astype(object).to_numpy()
    return [tuple("" if pd.isna(each) else plain(each) for each in row) for row in cells]


def _values(results: pd.DataFrame, keys: list[str], names: Iterable[str]) -> dict[_Place, Values]:
    rows = results.reindex(columns=list(names)).astype(float).to_dict("records")
    known = ({str(name): value for name, value in row.items() if value == value} for row in rows)
    return dict(zip(_places(results, keys), known, strict=True))


def _set_facts(tables: _Tables) -> dict[_Place, SetFacts]:
    sets, keys = tables["sets"], ["set_id", "dataset", "fold"]
    chosen: dict[tuple[Any, ...], list[tuple[str, float]]] = defaultdict(list)
    lines = tables["scenarios"].reindex(columns=[*keys, "origin", "scenario", "probability"])
    for *key, origin, label, share in lines.to_numpy():  # only a rolling backtest has origins
        chosen[tuple(key)].append((f"{origin} {label}", share))
    facts = []
    for *key, status in sets[[*keys, "status"]].to_numpy():
        own = dict(sorted(chosen[tuple(key)]))
        facts.append(SetFacts(status=status, rows=identify(*own), probabilities=[*own.values()]))
    return dict(zip(_places(sets, [*_PLACE, FOR_VARIANT]), facts, strict=True))


def _changes(
    old: Mapping[_Place, Any], new: Mapping[_Place, Any], change: Callable[[_Place], str]
) -> dict[_Place, str]:
    found = dict.fromkeys(old, "only in A") | dict.fromkeys(new, "only in B")
    return found | {place: change(place) or "same" for place in old if place in new}


def _named(changes: dict[_Place, str], keys: list[str]) -> list[tuple[str, str]]:
    """The changes under names that have the series, size and seed, and whatever else varies."""
    shown = [
        (n, key)
        for n, key in enumerate(keys)
        if key in ("size", "seed") or (n and len({place[n] for place in changes}) > 1)
    ]
    return [
        (", ".join([place[0], *(f"{key} {place[n]}" for n, key in shown if place[n])]), change)
        for place, change in changes.items()
    ]


def _paired(
    results: list[pd.DataFrame], keys: list[str], changes: dict[_Place, str], measure: str
) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of `paired`. Data sets and problems share no unit, so each has its own."""
    old, new = (_values(each, keys, [measure]) for each in results)
    places = [place for place in old if place in new]
    both = pd.DataFrame(places, columns=keys)
    was, now = (pd.Series([x[at].get(measure) for at in places], dtype=float) for x in (old, new))
    usable = np.isfinite(was), np.isfinite(now)
    is_same = np.array([changes[place] == "same" for place in places], dtype=bool)
    differences = (now - was).mask(is_same, 0.0).where(usable[0] & usable[1])
    apart = [name for name in ("dataset", "problem") if name in both and both[name].nunique() > 1]
    for (series, *where), part in both.groupby(["series", *apart]):
        unit = "fold" if part["fold"].nunique() > 1 else "seed"
        found = paired_interval(differences[part.index].groupby(part[unit]).mean())
        infeasible = " → ".join(str((~each[part.index]).sum()) for each in usable)
        head = series, ", ".join(map(str, where)), len(part), infeasible
        yield *head, found.mean, found.low, found.high, found.units, unit
