"""The answer of a sweep: whether to select, with which method, at which size, and how surely."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from evaluation.statistics.paired import FEWEST_UNITS, Interval, units_needed
from runner.plan.grid import CASE_COLUMNS, SOLVE_CPU_TIMES, SOLVE_TIMES
from runner.report.findings import Findings
from runner.report.ranking import (
    ROUNDING,
    Errors,
    backtest_means,
    baseline_series,
    comparisons,
    errors_by_series,
    generated_sets,
    mixes_scales,
    relative_errors,
    sizeless_series,
    standings,
    subtract,
    unconditioned_series,
    unit_of,
)

_DEFAULT_TOLERANCE = 0.01
_MOST_NAMED = 5
_QUICKER = 0.8  # the share of the baseline's time below which single readings tell the two apart
_OPTIMUM = "optimum"
_CPU_TIMES, _WALL_TIMES = ("cpu_seconds", *SOLVE_CPU_TIMES), ("seconds", *SOLVE_TIMES)
_PERCENT = "Percentages are of the best objective value."
_OF_FORESIGHT = "Percentages are of the value with perfect foresight."
_ROLLING = (
    "This is a rolling backtest on held-out rows: at each step, the scenarios came from the past "
    "alone, and only the first decision was carried out."
)
_OF_ERRORS = (
    "Here the best objective value is too small to be the scale, so percentages are of the median "
    "error, and understate the loss."
)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """A series at one size, beside the baseline. Figures that are not known are NaN."""

    series: str
    size: int
    suffices: bool
    """Whether the mean excess is within the tolerance from this size on. If not, no size is."""
    error: float
    """The mean error, as a share of the scale."""
    excess: Interval
    """The error minus the baseline's: a share of the scale, unless the tolerance is stated."""
    seconds: float
    """The time for selecting and then solving every variant of one case."""
    baseline_seconds: float
    is_cpu_time: bool
    """Whether both are CPU time, and not wall-clock time, which is all that older records have."""
    worth_it: bool | None
    """None where the evidence cannot tell."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a sweep shows. The sentences are plain text, and those that do not apply are empty."""

    winner: str | None
    """The series that is clearly ahead of every other, if there is one. It is never `all-rows`."""
    contenders: tuple[str, ...]
    """The series that no other is clearly ahead of, in the order of the ranking."""
    choice: Choice | None
    """The series and size that make the best case for selecting; None if nothing was measured."""
    baseline: str | None
    """The series of `all-rows` or the best `point-forecast`, or else "optimum", or else None."""
    held_out: bool
    units: int
    unit: str
    """The kind of unit: "seed", "fold", "data set" or "fold of a data set"."""
    headline: str
    """Which method, or that there is no winner."""
    judged: str
    """On which rows."""
    worth: str = ""
    """Whether selecting is worth it, with the errors and times."""
    sizing: str = ""
    """At which size."""
    certainty: str = ""
    """What the intervals rest on."""

    @property
    def sentences(self) -> list[str]:
        """All that there is to say, in reading order."""
        parts = self.headline, self.judged, self.worth, self.sizing, self.certainty
        return [each for each in parts if each]


def verdict(findings: Findings) -> Verdict:
    """The verdict on a sweep's findings."""
    errors, unit, ranking = errors_by_series(findings), unit_of(findings), standings(findings)
    baselines = baseline_series(findings)
    names = [n for n in ranking.loc[ranking["cells"] > 0, "series"] if n not in baselines]
    # Of several point forecasts, scenarios must beat the best.
    usable = (n for n in ranking["series"] if n in baselines and n in errors and errors[n].usable)
    baseline = next(usable, None)
    optimum = None if findings.against_best_found or not errors else _OPTIMUM
    empty = Verdict(
        winner=None,
        contenders=(),
        choice=None,
        baseline=baseline or optimum,
        held_out=bool(findings.holdout),
        units=0,
        unit=unit,
        headline="No winner: no selected set has a measured error.",
        judged="Sets are judged on held-out rows, which no selection or decision saw."
        if findings.holdout
        else "Sets are judged on the history that they came from, not on held-out rows, so the "
        "errors say how well a set stands for that history and not how it does on new data.",
    )
    if findings.rolling:
        empty = replace(empty, judged=_ROLLING)
    if not names:
        return empty
    pairs = comparisons(findings)
    pairs = pairs[pairs["series"].isin(names) & pairs["against"].isin(names) & (pairs["units"] > 0)]
    # A series with only some of the cells cannot put out one that has more.
    cells = dict(zip(ranking["series"], ranking["cells"], strict=True))
    wins = pairs[pairs["better"] & (pairs["series"].map(cells) >= pairs["against"].map(cells))]
    paired, beaten = {names[0], *pairs["series"].unique()}, set(wins["against"].unique())
    compared = [n for n in names if n in paired]
    contenders = [n for n in compared if n not in beaten] or compared
    rivals = pairs[pairs["series"] == contenders[0]]
    won = len(contenders) == 1 and not rivals.empty and rivals["better"].all()
    if len(contenders) == 1 and not won:
        close = set(rivals.loc[~rivals["better"], "against"])
        contenders += [n for n in names if n in close]
    seconds = _seconds(findings)
    choices = [_choose(findings, n, errors, baseline, seconds) for n in names]
    choice = min(choices, key=lambda each: (not each.worth_it, each.series not in contenders))
    # `all-rows` is left out for a problem that offers no optimum.
    partial = baseline in set(ranking.query("not complete and failed == 0")["series"])
    if not choice.worth_it and (partial or any(each.worth_it is None for each in choices)):
        choice = replace(choice, worth_it=None)  # it is not worth it only if that holds for all
    units = max(subtract(errors[n], errors[n]).unusable.units for n in names)
    found = replace(
        empty,
        winner=contenders[0] if won else None,
        contenders=tuple(contenders),
        choice=choice,
        units=units,
    )
    scale = _PERCENT if relative_errors(findings)["of_optimum"].all() else _OF_ERRORS
    found = replace(found, headline=_headline(found, rivals), certainty=_certainty(found, rivals))
    if findings.rolling:
        scale = _OF_FORESIGHT if scale == _PERCENT and optimum else scale
        worth = _worth_looking_ahead(findings, found, errors)
        if mixes_scales(findings):
            return replace(found, worth=f"{worth} {scale}")
        return replace(found, worth=worth, certainty=_certainty(found, rivals, in_units=True))
    lacking = f" {baseline} lacks some results, and is compared on the others." * partial
    return replace(
        found,
        worth=f"{_worth(found, choice, findings.error_tolerance)}{lacking} {scale}",
        sizing=_sizing(found, choice, findings.error_tolerance),
    )


def _seconds(findings: Findings) -> pd.DataFrame:
    """The mean seconds for all variants by series and size: their `own`, and the optimum's."""
    keys = ["series", "size", *CASE_COLUMNS, "seed"]
    select, solve, optimum = _CPU_TIMES if _has_cpu_times(findings) else _WALL_TIMES
    times = findings.results.reindex(columns=[*keys, solve, optimum])
    solves = times.astype({"seed": "Int64"}).groupby(keys, dropna=False).sum(min_count=1)
    selecting = generated_sets(findings).groupby(keys, dropna=False)[select].sum()
    table = solves.reset_index().merge(selecting.reset_index().astype({"seed": "Int64"}))
    return table.assign(own=table[select] + table[solve]).rename(columns={optimum: _OPTIMUM})


def _has_cpu_times(findings: Findings) -> bool:
    """Whether every wall-clock time has its CPU time, so that the two kinds need not be mixed."""
    tables = generated_sets(findings), findings.results, findings.results
    counts = (
        table.reindex(columns=names).count()
        for table, *names in zip(tables, _CPU_TIMES, _WALL_TIMES, strict=True)
    )
    return all(cpu == wall for cpu, wall in counts)


def _choose(
    findings: Findings,
    name: str,
    errors: dict[str, Errors],
    baseline: str | None,
    seconds: pd.DataFrame,
) -> Choice:
    """A series at the smallest size from which on it suffices, or else at its best size."""
    own, stated = errors[name], findings.error_tolerance
    tolerance = _DEFAULT_TOLERANCE if stated is None else stated
    other = errors[baseline] if baseline else own.zeros()
    found = {size: subtract(own.at(size), other.at(size)) for size in own.reached}
    excess = {size: each.overall(relative=stated is None) for size, each in found.items()}
    within = {size: each.mean <= tolerance + ROUNDING for size, each in excess.items()}
    enough = [size for size in found if all(within[n] for n in found if n >= size)]
    nearest = min(found, key=lambda n: (found[n].unusable.mean, found[n].relative.mean))
    size = nearest if findings.rolling else min(enough, default=nearest)
    mine = seconds[(seconds["series"] == name) & (seconds["size"] == size)]
    theirs = mine[_OPTIMUM]
    if baseline:
        whole = seconds[seconds["series"] == baseline].groupby(list(CASE_COLUMNS))["own"].mean()
        theirs = mine.join(whole.rename("whole"), on=list(CASE_COLUMNS))["whole"]
    mine = mine[theirs.notna()] if theirs.notna().any() else mine  # the same cases on both sides
    spent, full = float(mine["own"].astype(float).mean()), float(theirs.astype(float).mean())
    # On held-out rows the optimum has hindsight, so falling short of it proves nothing.
    fair = bool(baseline) or not findings.holdout
    low, high = excess[size].low, excess[size].high
    if own.is_single and not findings.holdout:  # no chance enters its error on this history
        low = high = excess[size].mean
    worse = low > tolerance + ROUNDING or (-found[size]).unusable.high < -ROUNDING
    worth_it = None
    if findings.rolling:  # scenarios never save time over a point forecast
        if baseline and (found[size].better or (-found[size]).better):
            worth_it = found[size].better
    elif baseline or not findings.against_best_found:
        if found[size].better or (spent < _QUICKER * full and high <= tolerance + ROUNDING):
            worth_it = True
        elif (spent >= full and not excess[size].mean < -ROUNDING) or (fair and worse):
            worth_it = False
    return Choice(
        series=name,
        size=size,
        suffices=bool(enough),
        error=subtract(own.at(size), own.at(size).zeros()).overall(relative=True).mean,
        excess=excess[size],
        seconds=spent,
        baseline_seconds=full,
        is_cpu_time=_has_cpu_times(findings),
        worth_it=worth_it,
    )


def _headline(found: Verdict, rivals: pd.DataFrame) -> str:
    first = found.contenders[0]
    if found.winner:
        return f"{first} is the best method here: it is clearly ahead of every other."
    if len(found.contenders) == 1 and rivals.empty:
        return f"No winner: {first} has no other method to be compared with."
    few = rivals.loc[rivals["against"].isin(found.contenders), "units"].max() < FEWEST_UNITS
    cause = "there is too little evidence to" if few else "the evidence cannot"
    return f"No winner: {cause} tell {_listed(found.contenders)} apart."


def _worth(found: Verdict, choice: Choice, stated: float | None) -> str:
    if found.baseline is None:
        return (
            "Whether selecting is worth it is not known, since there is no solve on all rows to "
            "compare with. Add the method all-rows."
        )
    answer = {
        True: "Selecting is worth it here.",
        False: "Selecting is not worth it here.",
        None: "The evidence cannot tell whether selecting is worth it here.",
    }[choice.worth_it]
    loss = _against(choice.excess, _rival(found), stated)
    text = f"{answer} {choice.series} at size {choice.size} {loss}."
    if math.isfinite(choice.seconds + choice.baseline_seconds):
        spent, full = _digits(choice.seconds), _digits(choice.baseline_seconds)
        clock = "CPU" if choice.is_cpu_time else "wall-clock"
        text += f" Selecting and solving take {spent} s, against {full} s for {_rival(found)}"
        text += f", in {clock} time."
    if found.held_out and found.baseline == _OPTIMUM:
        text += " Add the method all-rows for a rival without hindsight."
    return text


def _against(excess: Interval, rival: str, stated: float | None) -> str:
    """Say how a series does beside a rival, given its error minus the rival's."""
    if excess.mean == -math.inf:
        return f"is always feasible, which {rival} is not"
    if not math.isfinite(excess.mean):
        return "has infeasible or failed solutions"
    if not any(abs(each) > ROUNDING for each in (excess.mean, excess.low, excess.high)):
        return f"does just as well as {rival}"
    side, sign = ("better", -1) if excess.mean < -ROUNDING else ("worse", 1)
    ends = " to ".join(_amount(sign * end, stated) for end in (excess.low, excess.high)[::sign])
    interval = "no interval" if math.isnan(excess.low) else f"95% interval: {ends}"
    if excess.low < 0 < excess.high:
        best, worst = (_amount(abs(end), stated) for end in (excess.low, excess.high))
        interval = f"95% interval: from {best} better to {worst} worse"
    return f"does {_amount(abs(excess.mean), stated)} {side} than {rival} ({interval})"


def _worth_looking_ahead(findings: Findings, found: Verdict, errors: dict[str, Errors]) -> str:
    """Say how a rolling backtest's choice does beside the point forecast and no conditioning."""
    choice, relative = found.choice, mixes_scales(findings)
    assert choice
    name, size, sizeless = choice.series, choice.size, sizeless_series(findings)
    subject = name if name in sizeless else f"{name} at size {size}"
    if found.baseline not in errors:
        return "Whether scenarios are worth it is not known, since no point forecast has a result."
    answer = {
        True: "Scenarios are worth it here.",
        False: "Scenarios are not worth it here.",
        None: "The evidence cannot tell whether scenarios beat a point forecast here.",
    }[choice.worth_it]

    def beside(rival: str) -> str:
        # Perfect foresight may cost so little that a share of it would be hundreds of percent.
        excess = subtract(errors[name].at(size), errors[rival].at(size)).overall(relative=relative)
        return _against(excess, rival, None if relative else 0.0)

    text = f"{answer} {subject} {beside(found.baseline)}."
    for plain in [n for n in unconditioned_series(findings) if n != name and n in errors][:1]:
        if math.isfinite(choice.error) and size in errors[plain].reached:
            text += f" It {beside(plain)}."
    sets, results = (
        each[(each["size"] == size) | each["series"].isin(sizeless)]
        for each in (findings.sets, findings.results)
    )
    means = backtest_means(replace(findings, sets=sets, results=results))["mean_realised"]
    own, rival, best = means[name], means[found.baseline], results["optimum"].mean()
    if math.isfinite(own + rival) and not relative:
        text += f" Its realised value is {_digits(own, 4)} a step, against {_digits(rival, 4)} for "
        text += found.baseline
        text += "." if math.isnan(best) else f" and {_digits(best, 4)} with perfect foresight."
    return text


def _sizing(found: Verdict, choice: Choice, stated: float | None) -> str:
    tolerance = _amount(_DEFAULT_TOLERANCE if stated is None else stated, stated)
    within = f"within {tolerance} of {_rival(found)} on average"
    if choice.suffices:
        return f"Of the sizes tried, {choice.series} is {within} from size {choice.size} on."
    best = f"It does best at size {choice.size}."
    return f"At no size tried does {choice.series} stay {within}. {best}"


def _certainty(found: Verdict, rivals: pd.DataFrame, *, in_units: bool = False) -> str:
    plural = "folds of data sets" if " of " in found.unit else f"{found.unit}s"
    if found.units < FEWEST_UNITS:
        count = "one span and at most one seed" if found.units == 1 and found.unit == "seed" else ""
        count = count or f"{found.units} {found.unit if found.units == 1 else plural}"
        return (
            f"An interval needs at least {FEWEST_UNITS} folds or data sets, or as many seeds on "
            f"one span of rows, and this sweep has {count}."
        )
    text = f"The 95% intervals are paired over {found.units} {plural}."
    if found.unit == "seed":
        text += " They cover the luck of the seed, but not of the data: that takes folds."
        if (rivals["units"] == 1).any():
            text += " Two methods without seeds have no interval."
    finite = rivals.dropna(subset="relative_low")
    if found.winner and not finite.empty:
        near = finite.sort_values("relative_difference").iloc[-1]
        lead, low, high = (
            _digits(-near[n]) if in_units else _amount(-near[f"relative_{n}"])
            for n in ("difference", "high", "low")
        )
        text += f" {found.winner} leads {near['against']} by {lead} ({low} to {high})."
    for _, near in finite[finite["against"].isin(found.contenders[1:2])].iterrows():
        mean, low, high = (near[f"relative_{name}"] for name in ("difference", "low", "high"))
        needed = units_needed(Interval(mean, low, high, near["units"]))
        pair = f"{near['series']} and {near['against']}"
        if needed is None or abs(mean) <= ROUNDING:
            text += f" {pair} are too close for any practical number of {plural} to tell apart."
        else:
            text += f" If the difference between {pair} is real, about {needed:,} {plural} would "
            text += "show it."
    return text


def _rival(found: Verdict) -> str:
    if found.baseline is None:
        return "the best decision found"
    hindsight = found.held_out and found.baseline == _OPTIMUM
    return "the optimum in hindsight" if hindsight else "solving on all rows"


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _amount(value: float, stated: float | None = None) -> str:
    """Write a share of the scale in percent, or with a stated tolerance an objective's amount."""
    return f"{_digits(round(100 * value, 4))}%" if stated is None else _digits(value)


def _digits(value: float, count: int = 3) -> str:
    """Write so many significant digits without an exponent."""
    return f"{float(f'{round(value, 9):.{count}g}') + 0:,.9f}".rstrip("0").rstrip(".")
