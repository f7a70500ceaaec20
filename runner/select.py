"""`python -m runner.select`: choose scenarios from a file."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from runner.reading.flags import with_reading_flags
from runner.terminal import note, run_command

EXAMPLES = """
  python -m runner.select returns.csv --size 20
  python -m runner.select prices.csv --prices --size 20 --problem portfolio --parameter cap=0.15
  python -m runner.select hourly.csv --period day --size 10 --include max:load --plot fit.png
  python -m runner.select hourly.csv --period week --size 3 --format empire --investment-periods 8
  python -m runner.select download.xlsx --preview
"""


@with_reading_flags
def main(
    files: Annotated[list[Path], Argument(help="The data. Several files are joined on time.")],
    size: Annotated[int | None, Option(help="How many scenarios; with seasons, in each.")] = None,
    method: Annotated[
        str | None, Option(help="[default: fast-forward; with --problem, problem-driven]")
    ] = None,
    probabilities: Annotated[str | None, Option(help="free, bounded or equal.")] = None,
    seed: Annotated[int, Option(help="Decides every random step.")] = 0,
    time_limit: Annotated[float | None, Option(help="Seconds, for methods with a limit.")] = None,
    tolerance: Annotated[
        float | None, Option(help="In place of --size: a fraction of the best row's distance.")
    ] = None,
    include: Annotated[
        list[str] | None,
        Option(help="Force in a date, or max:COLUMN, min-mean:COLUMN. Repeatable."),
    ] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="An option of the method. Repeatable.")
    ] = None,
    problem: Annotated[str | None, Option(help="portfolio, energy, or FILE.py:NAME.")] = None,
    parameter: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Of the problem. Repeatable.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where to write. [default: standard output]")] = None,
    period: Annotated[str | None, Option(help="Choose periods: day, week, 48h, …")] = None,
    seasons: Annotated[
        str | None, Option(help="meteorological, quarters, or months: 'wet=11,12,1;dry=6,7'.")
    ] = None,
    utc: Annotated[bool, Option("--utc", help="Cut periods in UTC.")] = False,
    aggregate: Annotated[str | None, Option(help="Match on steps, mean, or blocks: 6h.")] = None,
    layout: Annotated[str, Option("--format", help="csv, pypsa, empire or times.")] = "csv",
    investment_periods: Annotated[int | None, Option(min=1, help="For empire.")] = None,
    region: Annotated[str, Option(help="For times.")] = "REG1",
    assignment: Annotated[
        Path | None, Option(help="Write which scenario stands for each period.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the periods' fit: .png, .svg or .pdf.")] = None,
    save: Annotated[Path | None, Option(help="Save the chosen periods as JSON.")] = None,
    apply: Annotated[Path | None, Option(help="Take the periods from such a file.")] = None,
    preview: Annotated[bool, Option("--preview", help="Only write the table as read.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Choose rows or periods of the data as scenarios, and write them with their probabilities."""
    from evaluation.problems import default_period
    from evaluation.variants import load_variants
    from methods.errors import InputError, unknown, validated
    from runner import selecting
    from runner.exports import FORMATS, ExportSettings
    from runner.flags import assignments, given, refuse
    from runner.reading.entry import read_data
    from runner.reading.options import ReadOptions
    from runner.writing.atomic import protect, write_files

    if layout not in FORMATS:
        raise unknown("format", layout, FORMATS)
    export, period = FORMATS[layout], period or default_period(problem)
    extras = {"--assignment": assignment, "--plot": plot, "--save": save}
    if not period and not apply:
        flags: dict[str, Any] = {"--seasons": seasons, "--utc": utc, "--format": layout != "csv"}
        refuse(extras | flags, "needs --period")
    if apply:
        flags = {"--size": size, "--method": method, "--period": period, "--seasons": seasons}
        more = {"--probabilities": probabilities, "--include": include, "--problem": problem}
        refuse(flags | more, "cannot change the selection that --apply gives")
    refuse({"--parameter": parameter and not problem}, "needs --problem; see also --option")
    if layout == "empire":
        refuse({"--format empire": not investment_periods}, "needs --investment-periods")
        moving = {
            "--incomplete": reading.get("incomplete"),
            "--time-zone": reading.get("time_zone"),
        }
        refuse(moving, "could move the rows that EMPIRE counts in its own files")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {plot} must end in .png, .svg or .pdf.")
    inputs = [*files, apply, Path((problem or "").rpartition(":")[0])]
    protect(filter(None, inputs), [path for path in (out, *extras.values()) if path])

    options = validated(ReadOptions, reading, "the reading flags")
    table = read_data(files, options, keep_gaps=bool(period or apply or preview))
    note(table.summary)
    outputs: dict[Path | None, bytes] = {}
    with redirect_stdout(sys.stderr):  # a model's own prints must not end up in the CSV
        parameters = assignments("--parameter", parameter or [])
        flags = {
            "probabilities": probabilities or ("equal" if export.equal else None),
            "time_limit": time_limit,
            "tolerance": tolerance,
            "include": include,
            "aggregate": aggregate,
        }
        wish = selecting.Wish(
            size,
            method or ("problem-driven" if problem else "fast-forward"),
            {"seed": seed} | given(flags) | assignments("--option", option or []),
            load_variants(problem, parameters, Path()) if problem else [],
        )
        if preview:
            outputs[out] = selecting.table_csv(table)
        elif not period and not apply:
            outputs[out] = selecting.choose_rows(table, wish)
        else:
            cutting = {"period": period, "seasons": seasons or export.seasons, "utc": utc}
            chosen = (
                selecting.load_periods(apply)
                if apply
                else selecting.choose_periods(table, wish, **cutting)
            )
            settings = ExportSettings(seed, investment_periods, region)
            outputs = selecting.side_outputs(table, chosen, assignment, plot, save)
            outputs[out] = export.write(chosen, table.frame, settings)
    write_files(outputs)


if __name__ == "__main__":
    run_command(main, "select", EXAMPLES)
