"""`python -m runner.status`: say how far a sweep has come, and write its report so far."""

from pathlib import Path
from typing import Annotated

import typer

from runner.cli import flags
from runner.cli.terminal import run_command, say, stop_on_signals

EXAMPLES = """
  python -m runner.status results/paper
  python -m runner.status results/paper --no-report
"""


def main(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A sweep's result folder.")],
    report: Annotated[
        bool, flags.output_flag(help="Write an unfinished sweep's report into FOLDER/so-far.")
    ] = True,
) -> None:
    """Say how far a sweep has come.

    It is running, stopped or done. If it is not done, its report so far is written.
    """
    stop_on_signals()
    from runner.so_far import status_of
    from runner.store.notes import describe_left

    status = status_of(folder, report=report)
    left = "" if status.left is None else f", {describe_left(status.left)}"
    say(f"{status.name}: {status.state}{left}.")
    if status.counts:
        say(f"{status.counts}, {status.failed:,} failed.")
    for failure in status.failures:
        say(f"failed: {failure}")
    if status.report:
        say(f"Report{' so far' * (status.state != 'done')}: {status.report}")
    elif status.no_report:
        say(f"There is no report so far, since {status.no_report.rstrip('.')}.")
    if status.state == "stopped":
        say("Finished results are kept: run the sweep's command again to resume.")


if __name__ == "__main__":
    run_command("status")
