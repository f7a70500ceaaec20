"""`python -m runner.select`: choose scenarios from a file."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from runner.terminal import note, run_command

EXAMPLES = """
  python -m runner.select returns.csv --size 20
  python -m runner.select returns.csv --size 20 --method swap --probabilities equal
  python -m runner.select returns.csv --tolerance 0.7 --option order=2 --out scenarios.csv
"""


def main(
    file: Annotated[Path, Argument(help="The data: a row per observation.")],
    size: Annotated[int | None, Option(help="How many scenarios to choose.")] = None,
    method: Annotated[str, Option(help="The selection method.")] = "fast-forward",
    probabilities: Annotated[str | None, Option(help="free, bounded or equal.")] = None,
    seed: Annotated[int, Option(help="Decides every random step.")] = 0,
    time_limit: Annotated[float | None, Option(help="Seconds, for methods with a limit.")] = None,
    tolerance: Annotated[
        float | None, Option(help="In place of --size: a fraction of the best row's distance.")
    ] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="An option of the method. Repeatable.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where to write. [default: standard output]")] = None,
) -> None:
    """Choose rows of FILE as scenarios, and write them with their probabilities as CSV."""
    from methods import Rows, select
    from runner.flags import assignments
    from runner.reading import read_table
    from runner.writing.atomic import protect, write_file
    from runner.writing.spreadsheet import scenario_csv

    protect([file], [out] if out else [])
    flags = {"probabilities": probabilities, "time_limit": time_limit, "tolerance": tolerance}
    options: dict[str, Any] = {"seed": seed} | assignments("--option", option or [])
    options |= {name: value for name, value in flags.items() if value is not None}
    rows = Rows.of(read_table(file))
    chosen = select(rows, size, method, **options)

    content = scenario_csv(rows.take(chosen.indices, chosen.probabilities))
    if out:
        write_file(out, content)
    else:
        sys.stdout.buffer.write(content)
    ending = "" if chosen.status == "ok" else " The time limit ended the search."
    ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
    note(f"Chose {len(chosen.indices)} of {len(rows):,} rows by {method}.{ending}")


if __name__ == "__main__":
    run_command(main, "select", EXAMPLES)
