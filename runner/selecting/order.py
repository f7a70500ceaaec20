"""All that one call of `runner.select` asks for, checked before any file is read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evaluation.problems import default_period
from methods.errors import InputError, unknown
from methods.registry import DEFAULT_METHOD, find_method
from runner.exports import FORMATS, ExportSettings
from runner.reading.options import ReadOptions
from runner.writing.atomic import protect

_NOT_CSV = ".xlsx", ".xls", ".parquet", ".json", ".gz", ".zip"


@dataclass(frozen=True, kw_only=True)
class Order:
    """The fields are the command's flags."""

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
        """A flag that would be ignored is a mistake."""
        self._check_choice()
        self._check_export()
        self._check_paths()

    def _check_choice(self) -> None:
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
        if self.layout == "empire":
            if not self.export_settings.investment_periods:
                raise InputError("--format empire needs --investment-periods.")
            moving = self.reading.model_dump(include={"incomplete", "time_zone"})
            _refuse(moving, "could move the rows that EMPIRE counts in its own files")

    def _check_paths(self) -> None:
        inputs = [*self.files, self.apply, Path((self.problem or "").rpartition(":")[0])]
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
