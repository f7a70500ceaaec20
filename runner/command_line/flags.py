"""The flags that several commands have, and the headings under which --help lists flags."""

from functools import partial
from typing import Annotated, Any

from typer import Argument, Option


def heading(title: str) -> Any:
    """A `typer.Option` that is listed under `title`."""
    return partial(Option, rich_help_panel=title)


problem_flag, period_flag = heading("The problem"), heading("Days and weeks")
output_flag, running_flag = heading("Output"), heading("Running")

Experiment = Annotated[
    str, Argument(metavar="NAME|FILE.toml", help="A shipped experiment, or your own.")
]
Problem = Annotated[
    str | None, problem_flag(metavar="NAME", help="portfolio, energy, or yours as FILE.py:NAME.")
]
Parameters = Annotated[
    list[str] | None,
    problem_flag(metavar="NAME=VALUE", help="Such as cap=0.2 or risk_weight=0,0.5. Repeatable."),
]
Period = Annotated[
    str | None, period_flag(metavar="LENGTH", help="Choose whole periods: day, week, 48h, …")
]
Seasons = Annotated[
    str | None,
    period_flag(metavar="SCHEME", help="meteorological, quarters, or 'wet=11,12,1;dry=6,7'."),
]
Utc = Annotated[bool | None, period_flag("--utc", help="Cut periods in UTC.")]
Cpus = Annotated[
    int | None, running_flag(min=1, metavar="N", help="The most CPUs to use. [default: all]")
]
TrackingUri = Annotated[
    str | None,
    output_flag(metavar="URI", help="An MLflow server or database. [default: SQLite in --out]"),
]
