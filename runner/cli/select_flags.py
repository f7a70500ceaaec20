"""The flags of `scenario-select select`. This module loads no NumPy, since --help reads it."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, Field

from methods.conditional.options import AnalogOptions
from methods.options import TOLERANCE, Options
from runner.cli.flags import HORIZON, PERIODS, PROBLEM, READING, fields
from runner.export.options import ExportSettings


class SelectFlags(BaseModel, frozen=True):
    """The flags that are no field of another model."""

    size: int | None = Field(
        None, title="S", description="How many scenarios; with seasons, in each."
    )
    tolerance: Annotated[float | None, TOLERANCE] = None
    method: str | None = Field(
        None,
        description="Such as swap, k-means, moment-search, or yours as FILE.py:NAME. [default: "
        "fast-forward; with --next, energy-distance; with a model, problem-driven]",
    )
    seed: int = Field(0, description="Decides every random step.")
    time_limit: float | None = Field(
        None, title="SECONDS", description="For methods that have a limit."
    )
    options: dict[str, Any] = Field(default_factory=dict, description="An option of the method.")
    next: bool = Field(False, description="Choose for what follows the last row.")
    tree: list[Any] | None = Field(
        None, title="N,N,…", description="Build a tree, with so many children in each stage."
    )
    lattice: list[Any] | None = Field(
        None, title="N,N,…", description="Build a lattice, with so many nodes in each stage."
    )
    gap_interval: bool = Field(False, description="Print a 95% interval on the decision's gap.")
    batches: int | None = Field(
        None, description="How many solves share the rows. [default: 10, or as the blocks allow]"
    )
    block: int | None = Field(
        None, description="Neighbouring rows to keep in one batch. [default: from the data]"
    )
    segments: int | None = Field(None, description="Average each period into N unequal segments.")
    apply: Path | None = Field(None, description="Take the periods that --save wrote.")
    out: Path | None = Field(
        None,
        description="A CSV file; for a network, FILE.nc or a folder; for SMPS, FILE.sto. "
        "[default: standard output]",
    )
    format: str = Field(
        "csv",
        description="csv, pypsa, pypsa-scenarios, empire, times, times-dd, calliope or genx. For "
        "what comes next, csv or msp.",
    )
    assignment: Path | None = Field(None, description="Which scenario stands for each period.")
    plot: Path | None = Field(
        None, description="The periods' fit, the fan or the tree, as .png, .svg or .pdf."
    )
    save: Path | None = Field(None, description="The periods, tree or lattice, as JSON.")
    preview: bool = Field(False, description="Only write the table as read.")
    cpus: int | None = Field(
        None, ge=1, description="How many processes share the rows. [default: 1; on Ray, all]"
    )
    address: str | None = Field(
        None, title="HOST:PORT", description="Share the rows on a Ray cluster, or: local."
    )


CONDITIONING = fields(AnalogOptions)
EXPORTING = fields(ExportSettings, "investment_periods region year")
SECTIONS = {
    "What to choose": fields(SelectFlags, "size tolerance method seed time_limit")
    | fields(Options, "probabilities include")
    | fields(SelectFlags, "options"),
    "What comes next": fields(SelectFlags, "next tree lattice") | HORIZON | CONDITIONING,
    "The problem": PROBLEM,
    "The optimality gap": fields(SelectFlags, "gap_interval batches block"),
    "Periods": PERIODS
    | fields(Options, "aggregate keep_means")
    | fields(SelectFlags, "segments apply"),
    "Output": fields(SelectFlags, "out format assignment plot save preview") | EXPORTING,
    "Running": fields(SelectFlags, "cpus address"),
    "Reading the data": READING,
}
