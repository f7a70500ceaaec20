"""What `runner.select` does with its flags: read → choose rows or periods → export → write."""

import math
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from evaluation.grid import describe
from evaluation.networks.guard import has_storage
from evaluation.networks.source import is_network
from evaluation.problems import NETWORK_PROBLEM, default_period
from evaluation.statistics.gap import GapSettings, check_gap
from evaluation.variants import Variant, load_variants
from methods import InputError, PeriodSelection, Rows, Scenarios
from methods.call_cache import caching
from methods.data.history import History
from methods.data.segments import check_segments
from methods.errors import unknown, validated
from methods.method import Control
from methods.period_selection import as_periods, select_from
from methods.pipeline import resolve_method
from methods.registry import DEFAULT_METHOD, find_method
from methods.search.spreading import Spreader
from methods.search.time_limit import TimeLimitReached, stopping_after
from methods.users.code import UserCode
from runner.cli.select_notes import tell_choice, tell_gap, tell_objective
from runner.cli.terminal import note, prints_as_notes, waiting
from runner.files.atomic import protect, write_files
from runner.files.csv_tables import scenario_csv, stacked_csv, table_csv
from runner.files.exports import FORMATS, ExportSettings
from runner.files.exports.periods import assignment_csv, fit_picture
from runner.files.networks import OF_A_SPAN, network_files, network_for, read_input
from runner.files.reading.options import ReadOptions
from runner.files.reading.table import Table
from runner.plan.cases import history_of
from runner.plan.experiment import find_files
from runner.plan.problems import with_solver

_NOT_CSV = ".xlsx", ".xls", ".parquet", ".json", ".gz", ".zip", ".nc", ".h5"
_STORAGE_NOTE = (
    "PyPSA carries storage from one chosen period to the next, which is wrong. To link storage "
    "through the year, give the network itself to this command, as in: network.nc --size 12 "
    "--out reduced.nc"
)
_NETWORK_NOTE = "For the reduced network, with its storage linked, pass --out reduced.nc."
_BY_DISTANCE_NOTE = (
    "These periods were chosen without solving the network, so they may lack the few that decide "
    "its capacities. Leave out --method to choose for the capacities and learn their true cost."
)
_SOLVING_NOTE = (
    "Solve the reduced network with evaluation.optimize_linked(network), or without this package "
    "by the script link_storage.py. Its storage needs the linking, so PyPSA's plain optimize() "
    "finds it infeasible."
)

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
    solving: dict[str, Any]
    """The solver's flags, as parameters of the problem."""
    per_variant: bool
    inputs: list[Path]
    gap_interval: bool
    batching: dict[str, Any]
    """The flags that were given for `GapSettings`."""
    cpus: int | None
    address: str | None
    period: str | None
    cutting: dict[str, Any]
    """The flags that were given for `History.of`, as its keywords."""
    segments: int | None
    apply: Path | None
    out: Path | None
    layout: str
    investment_periods: int | None
    region: str
    year: int | None
    assignment: Path | None
    plot: Path | None
    save: Path | None
    preview: bool

    @property
    def method_name(self) -> str:
        return self.method or ("problem-driven" if self.problem else DEFAULT_METHOD)

    @property
    def chooses(self) -> bool:
        return not (self.apply or self.preview)

    @property
    def period_length(self) -> str | None:
        return self.period or default_period(NETWORK_PROBLEM if self.has_network else self.problem)

    @property
    def has_network(self) -> bool:
        return any(map(is_network, self.files))

    @property
    def network_out(self) -> Path | None:
        """`out`, if it is to hold the reduced network: FILE.nc, a folder, or a new name for one."""
        if not (self.out and self.has_network):
            return None
        is_folder = self.out.is_dir() or not (self.out.suffix or self.out.exists())
        return self.out if is_folder or self.out.suffix.lower() == ".nc" else None

    @property
    def has_periods(self) -> bool:
        return bool(self.period_length or self.apply)

    @property
    def export_settings(self) -> ExportSettings:
        return ExportSettings(self.seed, self.investment_periods, self.region, self.year)

    @property
    def gap_settings(self) -> GapSettings:
        return validated(GapSettings, self.batching | {"seed": self.seed}, "the gap's flags")

    @property
    def _shaping(self) -> dict[str, bool]:
        """Whether each flag that shapes the periods was given, by the name that was typed."""
        names = (f"no_{name}" if value is False else name for name, value in self.cutting.items())
        return dict.fromkeys(names, True) | {"segments": self.segments is not None}

    def check(self) -> None:
        """Refuse flags that contradict each other, or that would be ignored."""
        self._check_choice()
        self._check_gap()
        self._check_export()
        self.check_paths()
        if self.has_network:
            self._check_network()

    def _check_network(self) -> None:
        refuse({"segments": self.segments is not None}, "cannot go with a network")
        out, others = self.network_out, (self.assignment, self.plot, self.save)
        for folder, paths in (self.files[0], (self.out, *others)), (out, others):
            for path in filter(None, paths):
                if folder and path.resolve().is_relative_to(folder.resolve()):
                    raise InputError(
                        f"{path} would lie within the network {folder}. Choose another place."
                    )
        if not out:
            return
        asked = {"preview": self.preview, "per_variant": self.per_variant}
        asked[f"format {self.layout}"] = self.layout != "csv"
        refuse(asked, f"writes a table, but --out {out} would hold a network")
        if out.is_dir() and (out.suffix.lower() == ".nc" or any(out.iterdir())):
            raise InputError(
                f"--out {out} is a folder in use. Give a new or empty one, or a file that ends "
                "in .nc."
            )

    def _check_choice(self) -> None:
        if UserCode.is_meant(self.method_name) or not find_method(self.method_name).uses_problem:
            asked = {name: getattr(self, name) for name in ("per_variant", "cpus", "address")}
            refuse(asked, "needs --problem, and the method problem-driven")
        self.check_problem()
        if self.apply:
            names = "size", "method", "problem", "period"
            choosing = {name: getattr(self, name) for name in names} | self._shaping | self.options
            refuse(choosing, "cannot change the selection that --apply gives")
        elif self.size is None and "tolerance" not in self.options and not self.preview:
            raise InputError(
                "say how many scenarios to choose, as in --size 20, or look at the data first "
                "with --preview."
            )

    def check_problem(self) -> None:
        for name in () if self.problem else self.solving:
            raise InputError(f"`{name}` needs --problem.")
        if self.parameters and not self.problem:
            raise InputError("--parameter needs --problem; see also --option.")

    def _check_gap(self) -> None:
        if not self.gap_interval:
            refuse(self.batching, "needs --gap-interval")
            return
        asked = {name: getattr(self, name) for name in ("segments", "apply", "preview")}
        refuse(asked, "cannot go with --gap-interval")
        if not self.problem:
            raise InputError("--gap-interval needs --problem.")

    def _check_export(self) -> None:
        if self.layout == "msp":
            raise InputError("--format msp needs --lattice, --tree or --next.")
        if self.layout not in FORMATS:
            raise unknown("format", self.layout, FORMATS)
        if not self.has_periods:
            asked = {name: getattr(self, name) for name in ("assignment", "plot", "save")}
            asked |= self._shaping
            refuse(asked | {"format": self.layout != "csv"}, "needs --period")
        if self.per_variant:
            asked = {name: getattr(self, name) for name in ("assignment", "plot", "save")}
            asked[f"format {self.layout}"] = self.layout != "csv"
            refuse(asked, "holds one set, so it cannot go with --per-variant")
        _check_lines(self.layout, self.period in ("month", "year"), self.segments is not None)
        FORMATS[self.layout].check(self.export_settings, self.reading)

    def check_paths(self) -> None:
        code = [Path(each.rpartition(":")[0]) for each in (self.problem, self.method) if each]
        inputs = [*self.files, self.apply, *code, *self.inputs]
        outputs = self.out, self.assignment, self.plot, self.save
        protect(filter(None, inputs), list(filter(None, outputs)))
        if self.plot and self.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"--plot {self.plot} must end in .png, .svg or .pdf.")
        out_kind = "dd" if self.layout == "times-dd" else "csv"
        out = None if self.layout == "msp" else self.out
        if self.out and not out and self.out.suffix.lower() in {".csv", *_NOT_CSV} - {".json"}:
            raise InputError(f"{self.out} would hold JSON. Give a name that ends in .lattice.json.")
        for path, kind in (out, out_kind), (self.assignment, "csv"):
            if path and path != self.network_out and path.suffix.lower() in _NOT_CSV:
                other = ", or for the network in .nc" * (self.has_network and path == self.out)
                raise InputError(
                    f"{path} would hold {kind.upper()}. Give a name that ends in .{kind}{other}."
                )


def refuse(flags: dict[str, Any], reason: str) -> None:
    """Raise an error for the first of `flags` that was given."""
    for name, value in flags.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} {reason}.")


def _check_lines(layout: str, by_calendar: bool, segmented: bool) -> None:
    """Refuse a format that has no place for periods or lines of unequal length."""
    for asked, what, holders in (
        (segmented, "segments", ("csv", "pypsa")),
        (by_calendar, "calendar months or years", ("csv", "pypsa", "pypsa-scenarios")),
    ):
        if asked and layout not in holders:
            raise InputError(
                f"--format {layout} cannot hold {what}. These can: {', '.join(holders)}."
            )


def select_from_files(flags: SelectFlags) -> None:
    """Do what the flags ask. Nothing is written until every output has been made."""
    if flags.has_network and flags.method in (None, "problem-driven") and flags.chooses:
        flags = replace(flags, problem=flags.problem or NETWORK_PROBLEM)
    flags.check()
    with prints_as_notes():
        table = read_input(flags.files, flags.reading, keep_gaps=flags.has_periods or flags.preview)
    note(table.summary)
    if flags.preview:
        write_files({flags.out: table_csv(table.frame)})
        return
    with waiting("Choosing") as show, prints_as_notes(), _workers(flags) as workers:
        parameters = with_solver(flags.parameters, flags.solving)
        variants = load_variants(flags.problem, parameters, Path()) if flags.problem else []
        control = Control(show, workers, keep_on_interrupt=True)
        files = _select(flags, table, variants, control)
    if control.interrupted:
        _write_interrupted(files)
        raise SystemExit(128 + signal.SIGINT)
    write_files(files)


@contextmanager
def _workers(flags: SelectFlags) -> Iterator[int | Spreader]:
    declared = find_files(flags.inputs, Path())
    if not flags.address:
        yield flags.cpus or 1
        return
    from runner.execute.spreader import RaySpreader

    with closing(RaySpreader(flags.address, flags.cpus, declared)) as spreader:
        yield spreader


def _write_interrupted(files: _Files) -> None:
    """Write what an unfinished search gave, but over no file: that may hold a better set."""
    moved: _Files = {}
    for path, content in files.items():
        free, number = path, 0
        while path and free and (free.is_file() or (number and free in files | moved)):
            number += 1
            free = path.with_stem(f"{path.stem}.interrupted{f'-{number}' * (number > 1)}")
        moved[free] = content
    write_files(moved)
    places = ", ".join(str(each or "standard output") for each in moved)
    note(f"Stopped. The best set so far was written to {places}.")


def _select(
    flags: SelectFlags, table: Table, variants: Sequence[Variant], control: Control
) -> _Files:
    if flags.apply:
        saved = _load(flags.apply)
        if not (table.network and flags.network_out):
            return _period_files(flags, table, saved)
        network = network_for(table.network, saved)
        if OF_A_SPAN in saved.notes:
            note(f"{OF_A_SPAN} The reduced network covers only that span, at the whole's weight.")
        return _period_files(flags, table, saved, network)
    seasons = flags.cutting.get("seasons") or FORMATS[flags.layout].seasons
    history = history_of(table, flags.period_length, **flags.cutting | {"seasons": seasons})
    check_segments(flags.segments, history)
    for variant in variants if flags.gap_interval else ():
        check_gap(variant.problem, history.rows, flags.gap_settings)
    _hint_at_periods(history.rows)
    groups = [[each] for each in variants] if flags.per_variant else [variants]
    files = [_select_for(flags, table, history, each, control) for each in groups]
    if table.network and not variants:
        note(_BY_DISTANCE_NOTE)
    if not flags.per_variant:
        return files[0]
    sets = [(v.columns, each[flags.out]) for v, each in zip(variants, files, strict=True)]
    return {flags.out: stacked_csv(sets)}


@caching()
def _select_for(
    flags: SelectFlags,
    table: Table,
    history: History,
    variants: Sequence[Variant],
    control: Control,
) -> _Files:
    """Give the files of one set, which serves all of `variants`."""
    is_equal = FORMATS[flags.layout].equal and not resolve_method(flags.method_name).code
    keywords: dict[str, Any] = {"probabilities": "equal"} if is_equal else {}
    keywords |= {"seed": flags.seed} | flags.options
    keywords["problem"] = [each.problem for each in variants] or None
    if control.interrupted:
        note(f"No search was made for {describe(variants[0].columns)}: it gets the starting set.")
    began = time.monotonic()
    chosen, scenarios = select_from(history, flags.size, flags.method, control, **keywords)
    tell_choice(chosen, scenarios, interrupted=control.interrupted)
    # A search's time limit covers the judging of its set, which may take a tenth more.
    limit = (chosen.method == "problem-driven" and flags.options.get("time_limit")) or math.inf
    with stopping_after(max(limit - (time.monotonic() - began), limit / 10, 2)):
        _judge(flags, variants, scenarios, control)
    if not history.rows.has_periods:
        return {flags.out: scenario_csv(scenarios)}
    if table.network:
        from evaluation.networks.reduce import ReducedNetwork

        reduced = ReducedNetwork.of(
            history, chosen, scenarios, variants[0].problem if variants else None
        )
        periods, network = reduced.selection, reduced.network
        if flags.network_out and any(each.is_users for each in variants):
            note("Your own constraints are not saved with the network. Add them when you solve it.")
    else:
        periods = as_periods(history, chosen, scenarios, flags.options, flags.segments)
        network = None
    if history.real is not None:
        note("The periods differ in length, so a probability is a share of the time.")
    if shares := periods.season_shares:
        note("Shares of the year: " + ", ".join(f"{k} {share:.4f}" for k, share in shares.items()))
    return _period_files(flags, table, periods, network)


def _judge(
    flags: SelectFlags, variants: Sequence[Variant], scenarios: Scenarios, control: Control
) -> None:
    """Say how each variant's decision does. If that is cut short, only these notes are lost."""
    try:
        for variant in () if control.interrupted else variants:
            evaluation = tell_objective(variant, scenarios)
            if flags.gap_interval:
                tell_gap(variant, scenarios.history, evaluation, flags.gap_settings)
    except TimeLimitReached:
        note("The time limit left no time to finish judging the set on all the data.")
    except KeyboardInterrupt:
        control.interrupted = True


def _period_files(
    flags: SelectFlags, table: Table, chosen: PeriodSelection, network: Any = None
) -> _Files:
    _check_lines(flags.layout, bool(chosen.calendar), bool(chosen.segments))
    if chosen.segments:
        note(
            "The values are averages over segments of unequal length, not the data's own. "
            "Averaging lowers the peaks further, and --plot shows by how much."
        )
    files: _Files = {}
    if flags.assignment:
        files[flags.assignment] = assignment_csv(chosen)
    if flags.plot:
        files[flags.plot] = fit_picture(chosen, table.frame, flags.plot.suffix[1:].lower())
    if flags.save:
        files[flags.save] = chosen.to_json().encode()
    if flags.network_out:
        files.update(network_files(network, flags.network_out).items())
        if has_storage(network):
            note(_SOLVING_NOTE)
        return files
    files[flags.out] = FORMATS[flags.layout].write(chosen, table.frame, flags.export_settings)
    if table.network:
        note(_NETWORK_NOTE)
    elif flags.layout == "pypsa":
        note(_STORAGE_NOTE)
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
