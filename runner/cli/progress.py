"""A sweep's progress on standard error: a bar in a terminal, and occasional lines in a log."""

import sys
import time
from datetime import timedelta
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from runner.cli.terminal import note


class ProgressDisplay:
    def __init__(self) -> None:
        columns = BarColumn(bar_width=16), TextColumn("{task.description}", markup=False)
        self._live = sys.stderr.isatty()
        console = Console(stderr=True)
        self._bar = Progress(*columns, console=console, transient=True, disable=not self._live)
        self._task = self._bar.add_task("starting", total=1)
        self._began = time.monotonic()
        self._due = self._began + (0 if self._live else 3)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._live:
            self._bar.stop()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, counts: str, seconds_left: float) -> None:
        elapsed = time.monotonic() - self._began
        text = f"{counts}, about {timedelta(seconds=round(seconds_left))} left"
        self._bar.update(self._task, description=text, completed=elapsed / (elapsed + seconds_left))
        if not self._live:
            note(text)
        self._due = time.monotonic() + (0.25 if self._live else min(max(elapsed / 10, 10), 300))
