"""`python -m runner.sweep`: run an experiment."""

import math
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from runner.cli import flags
from runner.cli.flags import with_reading_flags
from runner.cli.terminal import (
    BAD_INPUT,
    FAILED,
    note,
    run_command,
    say,
    say_table,
    stop,
    stop_on_signals,
)

if TYPE_CHECKING:
    import pandas as pd

    from runner.plan.plan import Plan
    from runner.sweep_steps import SweepSummary
    from runner.track.destination import Destination

EXAMPLES = """
  python -m runner.sweep
  python -m runner.sweep backtest --data prices.csv --prices --folds 5
  python -m runner.sweep --data demand.csv --problem my_model.py:MODEL --dry-run
  python -m runner.sweep --data network.nc --sizes 6,12
  python -m runner.sweep energy --data hourly.csv
  python -m runner.sweep commitment --data hourly.csv --holdout 2019-01-01
  python -m runner.sweep my_experiment.toml --sizes 10,20 --seeds 5
"""
MAIN_FLAGS = """
--data --methods --sizes --seeds --problem --parameter --period --folds --out --dry-run
--columns --prices
"""
AFTER_STOP = "Finished results are kept: run the same command again to resume."
_grid, _evidence = flags.heading("The grid"), flags.heading("Evidence")
_rolling = flags.heading("A rolling backtest")
_output, _running = flags.output_flag, flags.running_flag


@with_reading_flags
def main(
    experiment: flags.Experiment = "quickstart",
    data: Annotated[
        list[Path] | None,
        _grid(metavar="FILE", help="Your table, or a PyPSA network. Repeat it to join files."),
    ] = None,
    methods: Annotated[
        str | None,
        _grid(metavar="A,B", help="Such as random,fast-forward,problem-driven,all-rows."),
    ] = None,
    sizes: Annotated[
        str | None, _grid(metavar="10,20", help="Numbers of scenarios, or FROM:TO:STEP.")
    ] = None,
    dimensions: Annotated[
        str | None, _grid(metavar="10,25", help="Numbers of columns, from the first.")
    ] = None,
    seeds: Annotated[str | None, _grid(metavar="N|A,B", help="How many seeds, or which.")] = None,
    ranges: Annotated[
        list[str] | None,
        _grid(
            "--range",
            metavar="NAME=FROM:TO:STEP",
            help="Of a parameter, or of LABEL.OPTION. Repeatable.",
        ),
    ] = None,
    time_limit: Annotated[
        float | None, _grid(metavar="SECONDS", help="For every method that has a limit.")
    ] = None,
    max_sets: Annotated[int | None, _grid(metavar="N", help="Allow a grid this large.")] = None,
    drop_losers: Annotated[
        bool | None, _grid(help="Spend no more seeds on methods that have clearly lost.")
    ] = None,
    problem: flags.Problem = None,
    parameter: flags.Parameters = None,
    solver: flags.Solver = None,
    solver_option: flags.SolverOptions = None,
    mip_gap: flags.MipGap = None,
    solve_time_limit: flags.SolveTimeLimit = None,
    per_variant: flags.PerVariant = None,
    inputs: flags.Inputs = None,
    period: flags.Period = None,
    seasons: flags.Seasons = None,
    utc: flags.Utc = None,
    first_month: flags.FirstMonth = None,
    leap_days: flags.LeapDays = None,
    start_hour: flags.StartHour = None,
    holdout: Annotated[
        str | None, _evidence(metavar="DATE|SHARE", help="Judge on the rows from here on.")
    ] = None,
    folds: Annotated[
        int | None, _evidence(metavar="N", help="Judge on N spans in turn: a backtest.")
    ] = None,
    window: Annotated[
        int | None, _evidence(metavar="ROWS", help="Select from only so many rows before a span.")
    ] = None,
    gap: Annotated[
        int | None, _evidence(metavar="ROWS", help="Left out before a span. [default: the overlap]")
    ] = None,
    optimum: Annotated[bool | None, _evidence(help="Solve the problem on all the data.")] = None,
    error_tolerance: Annotated[
        float | None, _evidence(metavar="ERROR", help="What the report counts as good enough.")
    ] = None,
    rolling: Annotated[
        bool | None, _rolling(help="Select anew at each held-out step. The next four imply it.")
    ] = None,
    weighting: Annotated[
        str | None, _rolling(metavar="auto|forest|neighbours|none", help="How analogs are found.")
    ] = None,
    shift: Annotated[
        bool | None, _rolling(help="Scenarios are a forecast plus real past errors.")
    ] = None,
    covariates: Annotated[
        str | None, _rolling(metavar="A,B", help="Columns that inform, and are in no scenario.")
    ] = None,
    forecasts: Annotated[
        str | None, _rolling(metavar="A,B", help="Columns known a step ahead, as 'forecast_*'.")
    ] = None,
    horizon: Annotated[
        int | None,
        _rolling(
            metavar="N",
            help="How many stages, of one row or period, to look ahead. Otherwise: how many "
            "rows a return of --prices spans.",
        ),
    ] = None,
    out: Annotated[
        Path | None, _output(metavar="FOLDER", help="For the results. [default: results/NAME]")
    ] = None,
    tracking_uri: flags.TrackingUri = None,
    mlflow_experiment: Annotated[
        str | None, _output(metavar="NAME", help="In MLflow. [default: the experiment's name]")
    ] = None,
    plots: Annotated[
        bool | None, _output(help="For each set's run. [default: up to 500 sets]")
    ] = None,
    track_sets: Annotated[bool | None, _output(help="Log an MLflow run for each set.")] = None,
    cpus: flags.Cpus = None,
    address: Annotated[
        str | None,
        _running(metavar="HOST:PORT", help="A Ray cluster. [default: RAY_ADDRESS, or a local Ray]"),
    ] = None,
    job_timeout: Annotated[
        float | None, _running(metavar="SECONDS", help="Hard limit of a job. [default: 3600]")
    ] = None,
    in_process: Annotated[
        bool, _running("--in-process", help="Run the jobs here, without Ray, as for a debugger.")
    ] = False,
    fail_fast: Annotated[bool, _running("--fail-fast", help="Stop at the first failure.")] = False,
    dry_run: Annotated[bool, _running("--dry-run", help="Only count the jobs to do.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Find out which method and size your model needs.

    It makes a set for each method, size and seed, judges the decision that each set gives, and
    ranks the methods. An experiment says what to try, and the flags change it.
    """
    stop_on_signals()
    from runner.cli.progress_bar import showing_progress
    from runner.plan.plan import make_plan
    from runner.sweep_steps import RunOptions, run_plan
    from runner.track.destination import Destination

    lists = flags.given({"covariates": covariates, "forecasts": forecasts})
    ahead = flags.given({"weighting": weighting, "shift": shift})
    ahead |= {name: flags.names(text) for name, text in lists.items()}
    if ahead and rolling is False:
        stop(f"--{min(ahead)} is for a rolling backtest, so leave --no-rolling out.", BAD_INPUT)
    overrides = {
        "rolling": ahead or rolling,
        "horizon": horizon,
        "data": data or None,
        "methods": None if methods is None else flags.names(methods),
        "sizes": flags.whole_numbers("--sizes", sizes),
        "dimensions": flags.whole_numbers("--dimensions", dimensions),
        "seeds": flags.seeds(seeds),
        "ranges": flags.ranges(ranges or []),
        "time_limit": time_limit,
        "max_sets": max_sets,
        "drop_losers": drop_losers,
        "problem": problem,
        "parameters": flags.assignments("--parameter", parameter or []),
        **flags.solver_settings(solver, solver_option, mip_gap, solve_time_limit),
        "per_variant": per_variant,
        "period": period,
        "seasons": seasons,
        "utc": utc,
        "first_month": first_month,
        "leap_days": leap_days,
        "start_hour": start_hour,
        "holdout": holdout,
        "folds": folds,
        "window": window,
        "gap": gap,
        "optimum": optimum,
        "error_tolerance": error_tolerance,
        "inputs": inputs or None,
        "job_timeout": job_timeout,
        "mlflow_experiment": mlflow_experiment,
        "plots": plots,
        "track_sets": track_sets,
    }
    plan = make_plan(experiment, in_process=in_process, **flags.given(overrides), **reading)
    out = out or Path("results", plan.experiment.name)
    destination = Destination.of(tracking_uri, out, plan.experiment.logged_as)
    options = RunOptions(out, destination, address, cpus, in_process, fail_fast)
    note(plan.about_data("reading"))
    note(f"Data: {plan.about_data('description')} {plan.spans}".strip())
    if dry_run:
        _show_work(plan, out)
        return
    with showing_progress(bar=not in_process) as progress:
        summary = run_plan(plan, options, progress)
    _show_summary(summary, out, destination)


def _show_work(plan: "Plan", out: Path) -> None:
    from runner.execute.stages import Stages
    from runner.store.journal import open_store
    from runner.store.results import Results

    with open_store(out, plan, writable=False) as store:
        stages = Stages(Results(plan, store), lambda planned: None)
    sets, variants, to_do = len(plan.sharing), len(plan.variants), stages.to_do
    solutions = sum(len(each.variants) for each in plan.sets)
    say(f"{plan.experiment.name}: {len(plan.sets):,} sets and {solutions:,} solutions.")
    if sets < len(plan.sets):
        say(f"Labels share {len(plan.sets) - sets:,} of the sets, which are made only once.")
    totals = sets, plan.solutions, len(plan.cases) * variants * plan.experiment.optimum
    left = to_do["sets"], to_do["evaluations"], to_do["optima"]
    for name, total, missing in zip(("Sets", "Solutions", "Optima"), totals, left, strict=True):
        say(f"{name}: {total - missing:,} done, {missing:,} to do.")
    if budget := round(stages.budgets):
        say(f"MIP time: up to {budget:,} s ({timedelta(seconds=budget)}) on one CPU.")


def _show_backtest(ranking: "pd.DataFrame") -> None:
    columns = {
        "sets": "sets",
        "failed": "failed",
        "realised": "mean_realised",
        "mean loss": ranking.columns[3],
        "worst loss": ranking.columns[4],
        "energy score": "mean_energy_score",
        "coverage": "mean_coverage",
        "nominal": "mean_nominal_coverage",
    }
    rows = [
        (
            n,
            row["series"] + " (incomplete)" * (not row["complete"]),
            *(row[name] for name in columns.values()),
        )
        for n, row in enumerate(ranking.to_dict("records"), start=1)
    ]
    say_table(["#", "method", *columns], rows)
    best = "perfect foresight" if "mean_error" in ranking else "the best run found"
    say(f"Figures are means per held-out step. The loss is against {best}.")


def _show_ranking(ranking: "pd.DataFrame") -> None:
    median = ranking.columns[2].replace("_", " ")  # an error, or a gap to the best found
    rows = [
        (place, f"{name}{'' if complete else ' (incomplete)'}", sets, failed, *figures, relative)
        for place, (name, sets, *figures, complete, failed, relative) in enumerate(
            ranking.iloc[:, :9].itertuples(index=False, name=None), start=1
        )
    ]
    heads = median, "mean", "worst", "seconds a set", "relative median"
    say_table(["#", "method", "sets", "failed", *heads], rows)


def _show_summary(summary: "SweepSummary", out: Path, destination: "Destination") -> None:
    (_show_backtest if "mean_realised" in summary.ranking else _show_ranking)(summary.ranking)
    if math.inf in summary.ranking.to_numpy():
        say(
            "inf: a set failed, or its decision is infeasible on some rows, or breaches a declared "
            "limit. The report says which."
        )
    say("\n" + "\n".join(summary.verdict.sentences))
    say(f"\nResults: {out}\nReport:  {out / 'report.html'}")
    say(f"MLflow:  {destination.how_to_open()}")
    if summary.summary_page:
        say(f'         The run named "summary" is at /{summary.summary_page}')
    if failures := summary.failures:
        stop(f"{len(failures):,} jobs failed. The first was {failures[0]}\n{AFTER_STOP}", FAILED)


if __name__ == "__main__":
    run_command("sweep")
