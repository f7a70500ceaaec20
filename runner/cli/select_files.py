"""What `runner.select` does with its flags: read → choose rows or periods → export → write."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evaluation.grid import describe
from evaluation.problems import default_period
from evaluation.scoring import score
from evaluation.variants import Variant, load_variants
from methods import InputError, PeriodSelection, Rows, Scenarios, Selection
from methods.errors import unknown
from methods.method import Control
from methods.period_selection import as_periods, select_from
from methods.pipeline import resolve_method
from methods.registry import DEFAULT_METHOD, find_method
from methods.users.code import UserCode
from runner.cli.terminal import note, prints_as_notes, waiting
from runner.files.atomic import protect, write_files
from runner.files.csv_tables import scenario_csv, table_csv
from runner.files.exports import FORMATS, ExportSettings
from runner.files.exports.periods import assignment_csv, fit_picture
from runner.files.reading.options import ReadOptions
from runner.files.reading.table import Table, read_data
from runner.plan.cases import history_of

_NOT_CSV = ".xlsx", ".xls", ".parquet", ".json", ".gz", ".zip"

_Files = dict[Path | None, bytes]


@dataclass(frozen=True, kw_only=True)
class SelectFlags:
    """All that one call asks for. The fields are the command's flags."""

    files: list[Path]
    reading: ReadOptions
    size: int | None
    method: str | None
    seed: int
    options: dict[str, Any]
    problem: str | None
    parameters: dict[str, Any]
    period: str | None
    seasons: str | None
    utc: bool
    apply: Path | None
    out: Path | None
    layout: str
    investment_periods: int | None
    region: str
    assignment: Path | None
    plot: Path | None
    save: Path | None
    preview: bool

    @property
    def method_name(self) -> str:
        return self.method or ("problem-driven" if self.problem else DEFAULT_METHOD)

    @property
    def period_length(self) -> str | None:
        return self.period or default_period(self.problem)

    @property
    def has_periods(self) -> bool:
        return bool(self.period_length or self.apply)

    @property
    def export_settings(self) -> ExportSettings:
        return ExportSettings(self.seed, self.investment_periods, self.region)

    def check(self) -> None:
        """Refuse flags that contradict each other, or that would be ignored."""
        self._check_choice()
        self._check_export()
        self._check_paths()

    def _check_choice(self) -> None:
        if not UserCode.is_meant(self.method_name):
            find_method(self.method_name)
        if self.parameters and not self.problem:
            raise InputError("--parameter needs --problem; see also --option.")
        if self.apply:
            names = "size", "method", "problem", "period", "seasons", "utc"
            choosing = {name: getattr(self, name) for name in names} | self.options
            _refuse(choosing, "cannot change the selection that --apply gives")
        elif self.size is None and "tolerance" not in self.options and not self.preview:
            raise InputError(
                "say how many scenarios to choose, as in --size 20, or look at the data first "
                "with --preview."
            )

    def _check_export(self) -> None:
        if self.layout not in FORMATS:
            raise unknown("format", self.layout, FORMATS)
        if not self.has_periods:
            names = "assignment", "plot", "save", "seasons", "utc"
            asked = {name: getattr(self, name) for name in names}
            _refuse(asked | {"format": self.layout != "csv"}, "needs --period")
        FORMATS[self.layout].check(self.export_settings, self.reading)

    def _check_paths(self) -> None:
        code = [Path(each.rpartition(":")[0]) for each in (self.problem, self.method) if each]
        inputs = [*self.files, self.apply, *code]
        outputs = self.out, self.assignment, self.plot, self.save
        protect(filter(None, inputs), list(filter(None, outputs)))
        if self.plot and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--plot {self.plot} must end in .png, .svg or .pdf.")
        for path in filter(None, (self.out, self.assignment)):
            if path.suffix.lower() in _NOT_CSV:
                raise InputError(f"{path} would hold CSV. Give a name that ends in .csv.")


def _refuse(flags: dict[str, Any], reason: str) -> None:
    for name, value in flags.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")


def select_from_files(flags: SelectFlags) -> None:
    """Do what the flags ask. Nothing is written until every output has been made."""
    flags.check()
    table = read_data(flags.files, flags.reading, keep_gaps=flags.has_periods or flags.preview)
    note(table.summary)
    if flags.preview:
        write_files({flags.out: table_csv(table.frame)})
        return
    with waiting("Choosing"), prints_as_notes():
        variants = load_variants(flags.problem, flags.parameters, Path()) if flags.problem else []
        files = _select(flags, table, variants)
    write_files(files)


def _select(flags: SelectFlags, table: Table, variants: Sequence[Variant]) -> _Files:
    if flags.apply:
        return _period_files(flags, table, _load(flags.apply))
    layout = FORMATS[flags.layout]
    history = history_of(table, flags.period_length, flags.seasons or layout.seasons, flags.utc)
    rows, problems = history.rows, [variant.problem for variant in variants]
    _hint_at_periods(rows)
    method = resolve_method(flags.method_name)
    keywords: dict[str, Any] = (
        {"probabilities": "equal"} if layout.equal and not method.code else {}
    )
    keywords |= {"seed": flags.seed} | flags.options | {"problem": problems}
    chosen, scenarios = select_from(history, flags.size, flags.method_name, Control(), **keywords)
    _tell_choice(chosen, scenarios, variants)
    if not rows.has_periods:
        return {flags.out: scenario_csv(scenarios)}
    periods = as_periods(history, chosen, scenarios)
    if shares := periods.season_shares:
        note("Shares of the year: " + ", ".join(f"{k} {share:.4f}" for k, share in shares.items()))
    return _period_files(flags, table, periods)


def _period_files(flags: SelectFlags, table: Table, chosen: PeriodSelection) -> _Files:
    files: _Files = {}
    if flags.assignment:
        files[flags.assignment] = assignment_csv(chosen)
    if flags.plot:
        files[flags.plot] = fit_picture(chosen, table.frame, flags.plot.suffix[1:].lower())
    if flags.save:
        files[flags.save] = chosen.to_json().encode()
    files[flags.out] = FORMATS[flags.layout].write(chosen, table.frame, flags.export_settings)
    return files


def _load(path: Path) -> PeriodSelection:
    try:
        return PeriodSelection.from_json(path.read_bytes())
    except (OSError, InputError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None


def _hint_at_periods(rows: Rows) -> None:
    times = None if rows.has_periods else rows.times
    if times is not None and len(times) >= 12 * times.normalize().nunique():
        note("Choosing single time steps. For whole days or weeks, pass --period.")


def _tell_choice(chosen: Selection, scenarios: Scenarios, variants: Sequence[Variant]) -> None:
    rows = scenarios.history
    among = f"periods of {len(scenarios.durations)} steps" if rows.has_periods else "rows"
    ending = "" if chosen.status == "ok" else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    note(f"Chose {len(scenarios)} of {len(rows):,} {among} by {chosen.method}.{ending}")
    for variant in variants:
        variant.problem.check(rows)
        scored = score(variant.problem, variant.problem.solve(scenarios), rows)
        outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the data"
        if scored.out_of_sample is not None:
            outside = f"{scored.out_of_sample:.6g} on all the data"
        where = f" at {describe(variant.columns)}" if variant.columns else ""
        note(f"Objective{where}: {scored.in_sample:.6g} on the scenarios, {outside}.")
