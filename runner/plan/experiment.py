"""The experiment file: its fields, and the flags that override them."""

import tomllib
from codecs import BOM_BE, BOM_LE
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    model_validator,
)

import experiments
from evaluation.problems import default_period
from methods.errors import InputError, unknown, validated
from methods.method import Seconds
from methods.registry import METHODS
from methods.user_code import UserCode
from runner.files.reading.options import ReadOptions

Holdout = float | date | str

_DEFAULT_PROBLEM = "portfolio"


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


Whole = Annotated[int, Field(ge=1, strict=True)]
Axis = Annotated[
    list[Whole],
    BeforeValidator(_listed),
    Field(min_length=1),
    AfterValidator(lambda values: sorted(set(values))),
]


class _Table(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    pass


class DataSource(ReadOptions, frozen=True):
    path: Annotated[list[Path], BeforeValidator(_listed)] = Field(default_factory=list)
    generated: str | None = None
    url: Annotated[str, Field(pattern="^https?://")] | None = None
    sha256: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = None
    credit: str = ""
    dimensions: Axis | None = None
    holdout: Holdout | None = None
    gap: NonNegativeInt = 0
    period: str | None = None
    seasons: str | dict[str, list[int]] | None = None
    utc: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, (self.path, self.generated, self.url))) > 1:
            raise ValueError("give only one of path, generated and url.")
        if self.url and not self.sha256:
            raise ValueError("a url needs the file's sha256.")
        return self


class Experiment(_Table, frozen=True):
    description: str = ""
    sizes: Axis
    seeds: Whole = 1
    job_timeout: Seconds = 3600.0
    max_sets: Whole = 1_000_000
    plots: bool = True
    track_sets: bool = True
    optimum: bool = True
    error_tolerance: NonNegativeFloat | None = None
    data: DataSource = DataSource()
    problem: dict[str, Any] = {}
    methods: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]


@dataclass(frozen=True)
class Overrides:
    """What the flags change in an experiment."""

    data: list[Path] = field(default_factory=list)
    dimensions: list[int] | None = None
    methods: list[str] | None = None
    time_limit: float | None = None
    problem: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    """New values for fields of `Experiment`."""
    data_settings: dict[str, Any] = field(default_factory=dict)
    """New values for fields of `DataSource`."""


def find_experiment(name: str) -> Path:
    """The file of a shipped experiment, or the user's own."""
    shipped = experiments.shipped()
    if name in shipped:
        return shipped[name]
    if Path(name).suffix == ".toml" or Path(name).is_file():
        return Path(name)
    raise InputError(f"{unknown('experiment', name, shipped)} Or give the path of a .toml file.")


def load_experiment(path: Path, overrides: Overrides) -> Experiment:
    """Read and check the file. Overrides of the data are left to `load_data`."""
    fields = _read_toml(path)
    if isinstance(fields.setdefault("data", {}), dict):
        source = validated(
            DataSource, fields["data"] | overrides.data_settings, f"{path.name}, [data]"
        )
        beside = [
            path.parent / Path(str(each).replace("\\", "/")).expanduser() for each in source.path
        ]
        fields["data"] = source.model_copy(update={"path": beside})
    where = f"{path.name} with the flags" if overrides.settings else path.name
    experiment = validated(Experiment, fields | overrides.settings, where)
    methods = {label: {"method": label} | table for label, table in experiment.methods.items()}
    if overrides.methods is not None:
        methods = _only(methods, overrides.methods)
    if overrides.time_limit is not None:
        if not 0 < overrides.time_limit < float("inf"):
            raise InputError(f"--time-limit must be above 0 seconds, not {overrides.time_limit}.")
        for table in methods.values():
            method = METHODS.get(str(table["method"]))
            if method and method.timed:
                table["time_limit"] = overrides.time_limit
    problem = _problem(experiment.problem, overrides)
    period = experiment.data.period or default_period(str(problem["name"]))
    data = experiment.data.model_copy(update={"period": period})
    changes = {"methods": methods, "problem": problem, "data": data}
    if problem["name"] != experiment.problem.get("name", _DEFAULT_PROBLEM):
        changes["description"] = ""  # it was written for another problem
    return experiment.model_copy(update=changes)


def _problem(table: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    """The file's parameters are for the file's problem only."""
    table = {"name": _DEFAULT_PROBLEM} | table
    if (name := overrides.problem) and name != table["name"]:
        table = {"name": name}
    if name and UserCode.is_meant(name):  # a flag's path is relative to the working folder
        table["name"] = str(Path(name).expanduser().absolute())
    return table | overrides.parameters


def _read_toml(path: Path) -> dict[str, Any]:
    """Windows may save it with a byte-order mark, in UTF-16 or in a code page."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    try:
        text = content.decode("utf-16" if content.startswith((BOM_LE, BOM_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put a path with backslashes in single quotes." if "\\" in text else ""
        if path.suffix != ".toml":
            hint = f" If it holds data, pass it as --data {path}."
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None


def _only(methods: dict[str, dict[str, Any]], wanted: list[str]) -> dict[str, dict[str, Any]]:
    """The tables with these labels or methods. A method that has none runs with its defaults."""
    kept = {}
    for name in wanted:
        if name in methods:
            kept[name] = methods[name]
        elif (
            using := {k: t for k, t in methods.items() if t["method"] == name}
        ) or name in METHODS:
            kept |= using or {name: {"method": name}}
        else:
            raise InputError(f"--methods: {unknown('label or method', name, methods | METHODS)}")
    return kept
