"""`python -m runner.select`: choose scenarios from a file."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from runner.terminal import note, run_command

if TYPE_CHECKING:
    from evaluation.variants import Variant
    from methods import Rows

EXAMPLES = """
  python -m runner.select returns.csv --size 20
  python -m runner.select returns.csv --size 20 --method swap --probabilities equal
  python -m runner.select returns.csv --tolerance 0.7 --option order=2 --out scenarios.csv
  python -m runner.select returns.csv --size 20 --problem portfolio --parameter cap=0.15
"""


def main(
    file: Annotated[Path, Argument(help="The data: a row per observation.")],
    size: Annotated[int | None, Option(help="How many scenarios to choose.")] = None,
    method: Annotated[
        str | None, Option(help="[default: fast-forward; with --problem, problem-driven]")
    ] = None,
    probabilities: Annotated[str | None, Option(help="free, bounded or equal.")] = None,
    seed: Annotated[int, Option(help="Decides every random step.")] = 0,
    time_limit: Annotated[float | None, Option(help="Seconds, for methods with a limit.")] = None,
    tolerance: Annotated[
        float | None, Option(help="In place of --size: a fraction of the best row's distance.")
    ] = None,
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="An option of the method. Repeatable.")
    ] = None,
    problem: Annotated[
        str | None, Option(help="A built-in problem's name, or your own as FILE.py:NAME.")
    ] = None,
    parameter: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Of the problem. Repeatable.")
    ] = None,
    out: Annotated[Path | None, Option(help="Where to write. [default: standard output]")] = None,
) -> None:
    """Choose rows of FILE as scenarios, and write them with their probabilities as CSV."""
    from evaluation.variants import load_variants
    from methods import InputError, Rows, select
    from runner.flags import assignments, given
    from runner.reading import read_table
    from runner.writing.atomic import protect, write_file
    from runner.writing.spreadsheet import scenario_csv

    protect([file, Path((problem or "").rpartition(":")[0])], [out] if out else [])
    if parameter and not problem:
        raise InputError("--parameter needs --problem. For the method's options, use --option.")
    method = method or ("problem-driven" if problem else "fast-forward")
    options: dict[str, Any] = {"seed": seed} | assignments("--option", option or [])
    options |= given(
        {"probabilities": probabilities, "time_limit": time_limit, "tolerance": tolerance}
    )
    rows = Rows.of(read_table(file))
    with redirect_stdout(sys.stderr):  # a model's own prints must not end up in the CSV
        parameters = assignments("--parameter", parameter or [])
        variants = load_variants(problem, parameters, Path()) if problem else []
        chosen = select(rows, size, method, problem=[each.problem for each in variants], **options)
        scenarios = rows.take(chosen.indices, chosen.probabilities)
        ending = "" if chosen.status == "ok" else " The time limit ended the search."
        ending += "" if chosen.bound is None else f" No distance is below {chosen.bound:.6g}."
        note(f"Chose {len(scenarios)} of {len(rows):,} rows by {method}.{ending}")
        for variant in variants:
            _note_score(variant, scenarios, rows)
    if out:
        write_file(out, scenario_csv(scenarios))
    else:
        sys.stdout.buffer.write(scenario_csv(scenarios))


def _note_score(variant: "Variant", scenarios: "Rows", rows: "Rows") -> None:
    from evaluation.grid import describe
    from evaluation.scoring import score

    variant.problem.check(rows)
    scored = score(variant.problem, variant.problem.solve(scenarios), rows)
    outside = f"but infeasible on {100 * scored.infeasible_share:.3g}% of the rows"
    if scored.out_of_sample is not None:
        outside = f"{scored.out_of_sample:.6g} on all rows"
    name = describe(variant.columns) or "The decision"
    note(f"{name}: {scored.in_sample:.6g} on the scenarios, {outside}.")


if __name__ == "__main__":
    run_command(main, "select", EXAMPLES)
