"""`python -m runner.select`: choose scenarios from a file."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from runner.cli import flags
from runner.cli.flags import with_reading_flags
from runner.cli.terminal import run_command

EXAMPLES = """
  python -m runner.select download.xlsx --preview
  python -m runner.select prices.csv --prices --size 20 --problem portfolio
  python -m runner.select demand.csv --size 10 --problem my_model.py:MODEL
  python -m runner.select hourly.csv --period day --size 10 --plot fit.png
  python -m runner.select hourly.csv --period day --next --size 10 --plot fan.png
  python -m runner.select network.nc --size 12 --out reduced.nc
  python -m runner.select inflows.csv --tree 4,3,2 --horizon 12 --out tree.csv
"""
MAIN_FLAGS = """
--size --method --next --problem --parameter --period --out --format --plot --preview
--columns --prices
"""
_choice, _periods, _output = flags.heading("What to choose"), flags.period_flag, flags.output_flag
_running, _gap = flags.running_flag, flags.heading("The optimality gap")
_next = flags.heading("What comes next")


@with_reading_flags
def main(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="The data, or a PyPSA network. Several are joined on time."),
    ],
    size: Annotated[
        int | None, _choice(metavar="S", help="How many scenarios; with seasons, in each.")
    ] = None,
    tolerance: Annotated[
        float | None,
        _choice(
            metavar="SHARE",
            help="In place of --size: the distance to reach, as a share of the best single row's.",
        ),
    ] = None,
    method: Annotated[
        str | None,
        _choice(
            metavar="NAME",
            help="Such as swap, k-means, moment-search, or yours as FILE.py:NAME. [default: "
            "fast-forward; with --next, energy-distance; with a model, problem-driven]",
        ),
    ] = None,
    probabilities: Annotated[
        str | None, _choice(metavar="MODE", help="free, bounded or equal.")
    ] = None,
    seed: Annotated[int, _choice(metavar="N", help="Decides every random step.")] = 0,
    time_limit: Annotated[
        float | None, _choice(metavar="SECONDS", help="For methods that have a limit.")
    ] = None,
    include: Annotated[
        list[str] | None,
        _choice(metavar="DATE", help="Force it in; also max:COLUMN, min-mean:COLUMN. Repeatable."),
    ] = None,
    option: Annotated[
        list[str] | None, _choice(metavar="NAME=VALUE", help="Of the method. Repeatable.")
    ] = None,
    next_: Annotated[
        bool, _next("--next", help="Choose for what follows the last row, such as tomorrow.")
    ] = False,
    tree: Annotated[
        str | None, _next(metavar="N,N,…", help="Or a tree, with so many children in each stage.")
    ] = None,
    lattice: Annotated[
        str | None, _next(metavar="N,N,…", help="Or a lattice, with so many nodes in each stage.")
    ] = None,
    horizon: Annotated[
        int | None,
        _next(
            metavar="N",
            help="How many stages, of one row or period, to look ahead. Without --next, --tree or "
            "--lattice: how many rows a return of --prices spans.",
        ),
    ] = None,
    shift: Annotated[
        bool | None, _next("--shift", help="A forecast plus real past errors, not real values.")
    ] = None,
    forecasts: Annotated[
        list[str] | None,
        _next(metavar="COLUMNS", help="Known one stage ahead, such as 'forecast_*'. Repeatable."),
    ] = None,
    covariates: Annotated[
        list[str] | None,
        _next(metavar="COLUMNS", help="They inform, but are in no scenario. Repeatable."),
    ] = None,
    weighting: Annotated[
        str | None, _next(metavar="HOW", help="forest, neighbours or none. [default: auto]")
    ] = None,
    calendar: Annotated[
        bool | None, _next(help="Go by season, weekday and time of day too. [default: do]")
    ] = None,
    problem: flags.Problem = None,
    parameter: flags.Parameters = None,
    solver: flags.Solver = None,
    solver_option: flags.SolverOptions = None,
    mip_gap: flags.MipGap = None,
    solve_time_limit: flags.SolveTimeLimit = None,
    per_variant: flags.PerVariant = None,
    inputs: flags.Inputs = None,
    gap_interval: Annotated[
        bool, _gap("--gap-interval", help="Print a 95% interval on the decision's gap.")
    ] = False,
    batches: Annotated[
        int | None, _gap(min=5, metavar="N", help="How many solves share the rows. [default: 10]")
    ] = None,
    block: Annotated[
        int | None,
        _gap(min=1, metavar="N", help="Neighbours to keep in one batch. [default: from the data]"),
    ] = None,
    period: flags.Period = None,
    seasons: flags.Seasons = None,
    utc: flags.Utc = None,
    first_month: flags.FirstMonth = None,
    leap_days: flags.LeapDays = None,
    start_hour: flags.StartHour = None,
    segments: Annotated[
        int | None, _periods(metavar="N", help="Average each period into N unequal segments.")
    ] = None,
    aggregate: Annotated[
        str | None, _periods(metavar="HOW", help="Match on steps, mean, or blocks such as 6h.")
    ] = None,
    keep_means: Annotated[
        float | None,
        _periods(
            metavar="SHARE",
            help="Keep each column's mean within this share. [default: 0.01, with no method named]",
        ),
    ] = None,
    apply: Annotated[
        Path | None, _periods(metavar="FILE", help="Take the periods that --save wrote.")
    ] = None,
    out: Annotated[
        Path | None,
        _output(
            metavar="FILE",
            help="A CSV file; for a network, FILE.nc or a folder. [default: standard output]",
        ),
    ] = None,
    layout: Annotated[
        str,
        _output(
            "--format",
            metavar="NAME",
            help="csv, pypsa, pypsa-scenarios, empire, times, times-dd, calliope or genx. "
            "For what comes next, csv or msp.",
        ),
    ] = "csv",
    investment_periods: Annotated[int | None, _output(metavar="N", help="For empire.")] = None,
    region: Annotated[str, _output(metavar="NAME", help="For times.")] = "REG1",
    year: Annotated[int | None, _output(metavar="N", help="For times-dd.")] = None,
    assignment: Annotated[
        Path | None, _output(metavar="FILE", help="Which scenario stands for each period.")
    ] = None,
    plot: Annotated[
        Path | None,
        _output(
            metavar="FILE", help="The periods' fit, the fan or the tree, as .png, .svg or .pdf."
        ),
    ] = None,
    save: Annotated[
        Path | None, _output(metavar="FILE", help="The periods, tree or lattice, as JSON.")
    ] = None,
    preview: Annotated[bool, _output("--preview", help="Only write the table as read.")] = False,
    cpus: Annotated[
        int | None,
        _running(min=1, metavar="N", help="To share the rows. [default: 1; on Ray, all]"),
    ] = None,
    address: Annotated[
        str | None, _running(metavar="HOST:PORT", help="Share them on a Ray cluster, or: local.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Choose rows or periods of a file as scenarios.

    They are written with their probabilities. With --problem, they are chosen for its decision.
    """
    from methods.errors import validated
    from runner.cli.flags import assignments, given, whole_numbers
    from runner.cli.select_files import SelectFlags, select_from_files
    from runner.cli.select_next import NextFlags, select_next
    from runner.files.reading.options import ReadOptions

    named = {
        "probabilities": probabilities,
        "time_limit": time_limit,
        "tolerance": tolerance,
        "include": include,
        "aggregate": aggregate,
        "keep_means": keep_means,
    }
    cutting = {
        "seasons": seasons,
        "utc": utc,
        "first_month": first_month,
        "leap_days": leap_days,
        "start_hour": start_hour,
    }
    conditioning = {
        "shift": shift,
        "forecasts": forecasts or None,
        "covariates": covariates or None,
        "weighting": weighting,
        "calendar": calendar,
    }
    wanted = NextFlags(
        next=next_,
        tree=whole_numbers("--tree", tree),
        lattice=whole_numbers("--lattice", lattice),
        horizon=horizon,
        conditioning=given(conditioning),
    )
    if not wanted.asked:
        reading |= given({"horizon": horizon})
    order = SelectFlags(
        files=files,
        reading=validated(ReadOptions, reading, "the reading flags"),
        size=size,
        method=method,
        seed=seed,
        options=given(named) | assignments("--option", option or []),
        problem=problem,
        parameters=assignments("--parameter", parameter or []),
        solving=flags.solver_settings(solver, solver_option, mip_gap, solve_time_limit),
        per_variant=bool(per_variant),
        inputs=inputs or [],
        gap_interval=gap_interval,
        batching=given({"batches": batches, "block": block}),
        cpus=cpus,
        address=address,
        period=period,
        cutting=given(cutting),
        segments=segments,
        apply=apply,
        out=out,
        layout=layout,
        investment_periods=investment_periods,
        region=region,
        year=year,
        assignment=assignment,
        plot=plot,
        save=save,
        preview=preview,
    )
    if wanted.asked:
        select_next(order, wanted)
    else:
        wanted.check_unused()
        select_from_files(order)


if __name__ == "__main__":
    run_command("select")
