"""`python -m runner.regress`: run an experiment afresh and compare it with its baseline."""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from runner.cli import flags
from runner.cli.terminal import FAILED, run_command, say, stop, stop_on_signals

if TYPE_CHECKING:
    from runner.api import Outcome
    from runner.plan.plan import Plan
    from runner.regression import Baseline

EXAMPLES = """
  python -m runner.regress
  python -m runner.regress my_experiment.toml --update
  python -m runner.regress my_experiment.toml --tracking-uri http://127.0.0.1:5000
"""
_comparison = flags.heading("The comparison")


def main(
    experiment: flags.Experiment = "regression",
    update: Annotated[bool, _comparison("--update", help="Rewrite the baseline.")] = False,
    baseline: Annotated[
        Path | None,
        _comparison(metavar="FILE", help="[default: NAME.baseline.json, beside the experiment]"),
    ] = None,
    data: Annotated[
        Path | None, _comparison(metavar="FILE", help="In place of the experiment's.")
    ] = None,
    tolerance: Annotated[
        float, _comparison(min=0, metavar="SHARE", help="By which a time-limited set may worsen.")
    ] = 0.25,
    out: Annotated[
        Path | None, flags.output_flag(metavar="FOLDER", help="[default: results/NAME-history]")
    ] = None,
    tracking_uri: flags.TrackingUri = None,
    cpus: flags.Cpus = None,
) -> None:
    """Run an experiment afresh, print what moved since its baseline, and exit 1 on a regression."""
    stop_on_signals()
    from runner.plan.experiment import Overrides, find_experiment
    from runner.plan.plan import make_plan
    from runner.regression import baseline_path, compare, log_verdict, read_baseline, write_baseline
    from runner.track.destination import Destination

    file = find_experiment(experiment)
    plan = make_plan(file, Overrides(data=[data] if data else []))
    baseline, out = baseline or baseline_path(file), out or Path("results", f"{plan.name}-history")
    destination = Destination.of(tracking_uri, out, f"{plan.name}-history")
    before = None if update else read_baseline(baseline)
    outcome, now = _run_afresh(plan, out, cpus)

    changes = list(compare(plan, before, now, tolerance)) if before else []
    if update and outcome.failures:
        stop(f"the baseline is unchanged, since a job failed: {outcome.failures[0]}", FAILED)
    if update:
        write_baseline(baseline, now)
    for change in changes:
        say(f"{'REGRESSION' if change.regression else 'tolerated '}  {change.where}: {change.what}")
    regressed = any(change.regression for change in changes)
    verdict = "updated" if update else "regression" if regressed else "pass"
    log_verdict(destination, file, verdict, changes, outcome, out / "report.html")
    say(f"Verdict: {verdict} ({len(now.sets):,} sets, baseline {baseline})")
    say(f"Report:  {out / 'report.html'}\nHistory: {destination.how_to_open()}")
    if regressed:
        stop("the results moved. If that is meant, run again with --update.", FAILED)


def _run_afresh(plan: "Plan", out: Path, cpus: int | None) -> tuple["Outcome", "Baseline"]:
    """A folder of its own, since stored results would be served in place of today's."""
    from runner.api import Setting, run_sweep
    from runner.execute.cluster import cluster_address
    from runner.regression import take_baseline
    from runner.store.journal import open_store
    from runner.store.results import Results

    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        outcome = run_sweep(plan, Setting(folder, None, cluster_address(None), cpus))
        for file in (*folder.glob("*.csv"), folder / "report.html"):
            shutil.copy(file, out)
        with open_store(folder, writable=False) as store:
            return outcome, take_baseline(Results(plan, store))


if __name__ == "__main__":
    run_command(main, "regress", EXAMPLES)
