"""The fields of an experiment and of its data sets, with their checks."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PlainValidator,
    StrictInt,
    model_validator,
)

from evaluation.networks.source import is_network
from evaluation.ranges import Range
from methods.errors import InputError
from methods.method import Seconds
from methods.users.inputs import expand_home
from runner.files.reading.options import ReadOptions
from runner.plan.problems import (
    NAMED,
    Tables,
    parameters_in,
)
from runner.plan.rolling import Rolling

SOLVER_SETTINGS = "solver", "solver_options", "mip_gap", "solve_time_limit"
"""The problem's parameters that are also keywords and flags of their own."""


def as_list(value: Any) -> list[Any]:
    """Give a field that may hold one value or several as a list."""
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _whole_numbers(value: Any) -> list[Any]:
    """Give a number, a range's table, or a list of either, as one list."""
    return [
        number
        for each in as_list(value)
        for number in (
            Range.of(each, "a range", whole=True).values("a range")
            if isinstance(each, Mapping)
            else [each]
        )
    ]


def _seeds(value: Any) -> int | list[int]:
    """Check how many seeds there are, or which."""
    if type(value) is int and value > 0:
        return value
    if not np.iterable(value) or isinstance(value, str):
        raise ValueError("give a count of 1 or more, or a list of seeds")
    seeds = _whole_numbers(value.tolist() if isinstance(value, np.ndarray) else value)
    whole = (isinstance(each, Integral) and not isinstance(each, bool) for each in seeds)
    if not seeds or not all(whole) or not 0 <= min(seeds) <= max(seeds) < 2**32:
        raise ValueError("list at least one seed, each a whole number from 0 to 2**32 - 1")
    return sorted(set(map(int, seeds)))


Whole = Annotated[int, Field(ge=1, strict=True)]
Axis = Annotated[
    list[Whole],
    BeforeValidator(_whole_numbers),
    Field(min_length=1),
    AfterValidator(lambda values: sorted(set(values))),
]


class DataSource(ReadOptions, frozen=True):
    """A table such as [data]: where the rows come from, and how they are cut."""

    path: Annotated[list[Path], BeforeValidator(as_list)] = Field(
        default_factory=list,
        description="The file or network, or several files to join or stack by time.",
    )
    generated: str | None = Field(
        None, description="Generated data: returns, demand, weather, inflows or network."
    )
    url: Annotated[str, Field(pattern="^https?://")] | None = Field(
        None, description="A file to download once. It needs its sha256."
    )
    frame: Any = Field(
        None, description="A DataFrame or network, in an experiment given as a dict."
    )
    sha256: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = Field(
        None, description="The checksum that the file must have."
    )
    credit: str = Field("", description="Whose data these are, for the report.")
    dimensions: Axis | None = Field(None, description="Numbers of columns, from the first.")
    period: str | None = Field(
        None, description="Choose whole periods: day, week, month, year, 48h, …"
    )
    seasons: str | dict[str, list[int]] | None = Field(
        None, description="meteorological, quarters, or months by name: wet=11,12,1;dry=6,7."
    )
    utc: bool = Field(False, description="Cut periods in UTC.")
    first_month: StrictInt = Field(1, description="The month with which a year begins.")
    leap_days: bool = Field(True, description="Keep 29 February in months and years.")
    start_hour: StrictInt = Field(0, description="The hour at which periods begin.")
    holdout: float | date | str | None = Field(
        None, description="Judge on the rows from this date on, or on this last share of them."
    )
    folds: Whole | None = Field(
        None, description="Judge on so many spans in turn, selecting from the rows before each."
    )
    window: Whole | None = Field(
        None, description="Select from only so many rows or periods before a held-out span."
    )
    gap: NonNegativeInt | None = Field(
        None,
        description="Rows or periods left out before a held-out span. By default there are as many "
        "as returns from `prices` overlap, and otherwise none.",
    )

    @property
    def cutting(self) -> dict[str, Any]:
        """The keywords of `History.of` that say how periods are cut."""
        names = "seasons", "utc", "first_month", "leap_days", "start_hour"
        return {name: getattr(self, name) for name in names}

    @property
    def holds_network(self) -> bool:
        """Whether the data are a PyPSA network."""
        return self.generated == "network" or any(map(is_network, [*self.path, self.frame]))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sum(map(bool, (self.path, self.generated, self.url, self.frame is not None))) > 1:
            raise ValueError("give only one of path, generated and url.")
        if self.url and not self.sha256:
            raise ValueError("a url needs the file's sha256.")
        if (self.gap or self.window) and self.holdout is None and not self.folds:
            name = "gap" if self.gap else "window"
            raise ValueError(
                f"`{name}` lies before a held-out span: it needs `holdout` or `folds`."
            )
        return self


class Settings(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """The fields of an experiment that stand in no table."""

    name: str = Field("sweep", description="For the report, MLflow and the default folder.")
    description: str = Field("", description="Shown in the report.")
    sizes: Axis = Field(description="Numbers of scenarios.")
    seeds: Annotated[int | list[int], PlainValidator(_seeds)] = Field(
        1, description="How many seeds, counted from 0, or a list of them."
    )
    job_timeout: Seconds = Field(
        3600.0, description="Hard limit of a job with no time limit, in s."
    )
    max_sets: Whole = Field(1_000_000, description="A grid of more sets is refused.")
    plots: bool = Field(True, description="Draw a plot for each set's run.")
    track_sets: bool = Field(True, description="Log an MLflow run for each set.")
    optimum: bool = Field(True, description="Solve the problem on all the rows that judge.")
    error_tolerance: NonNegativeFloat | None = Field(
        None, description="What the report counts as good enough."
    )
    inputs: Annotated[list[Path], BeforeValidator(as_list)] = Field(
        default_factory=list, description="More files or folders that your own code depends on."
    )
    per_variant: bool = Field(
        False, description="Make a set for each variant, in every method that uses the problem."
    )
    drop_losers: bool = Field(
        False, description="Spend no more seeds on methods that have clearly lost."
    )
    mlflow_experiment: str | None = Field(None, description="Its name in MLflow, if not its own.")


class Experiment(Settings, frozen=True):
    """All that is asked for, with the overrides applied. Paths are relative to `folder`."""

    folder: Path
    datasets: dict[str, DataSource]
    problems: Tables
    methods: Tables
    rolling: Rolling | None = None

    @property
    def problem(self) -> Any:
        """The problem as it was named. For several, their labels as text."""
        first, *others = self.problems.values()
        return ", ".join(self.problems) if others else first[NAMED]

    @property
    def parameters(self) -> dict[str, Any]:
        """The problem's parameters. Those of several are named LABEL.NAME."""
        return {
            f"{label}.{name}" if len(self.problems) > 1 else name: value
            for label, table in self.problems.items()
            for name, value in parameters_in(table).items()
        }

    @property
    def seed_values(self) -> Sequence[int]:
        """The seeds, in ascending order."""
        return range(self.seeds) if isinstance(self.seeds, int) else self.seeds

    @property
    def seed_count(self) -> int:
        return self.seeds if isinstance(self.seeds, int) else len(self.seeds)

    @property
    def logged_as(self) -> str:
        """The name of its experiment in MLflow."""
        return self.mlflow_experiment or self.name

    def declared_files(self) -> list[Path]:
        """Give the files that `inputs` name, by path, by pattern or by their folder."""
        return find_files(self.inputs, self.folder)


def find_files(patterns: Iterable[Path], folder: Path) -> list[Path]:
    """Give the files that some `inputs` name from `folder`. Each must name at least one."""
    files = []
    for pattern in patterns:
        path = (folder / expand_home(pattern)).absolute()
        root = Path(path.anchor)
        found = [path] if path.exists() else root.glob(str(path.relative_to(root)))
        within = (file for each in found for file in (each.rglob("*") if each.is_dir() else [each]))
        if not (some := sorted(f for f in within if f.is_file() and "__pycache__" not in f.parts)):
            raise InputError(f"`inputs`: {path} names no file.")
        files += some
    return files
