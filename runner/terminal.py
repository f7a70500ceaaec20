"""What every command shares: notes on standard error, and errors without a traceback."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, NoReturn

import typer

from runner.interruption import exit_status

FAILED, BAD_INPUT = 1, 2


def note(text: object) -> None:
    sys.stderr.write(f"{_printable(text)}\n")


def say(text: object = "") -> None:
    sys.stdout.write(f"{_printable(text)}\n")


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print text flush left and numbers flush right. Nothing is cut to fit the terminal."""
    rows = list(rows)
    lines = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    is_text = [isinstance(value, str) for value in (rows[0] if rows else header)]
    for line in lines:
        cells = zip(line, widths, is_text, strict=True)
        say("  ".join(c.ljust(w) if text else c.rjust(w) for c, w, text in cells).rstrip())


def stop(message: object, status: int) -> NoReturn:
    note(f"error: {message}")
    raise SystemExit(status)


def run_command(
    command: Callable[..., None], name: str, examples: str, after_stop: str = ""
) -> None:
    """Parse the command line for `command` and call it. `after_stop` says how to go on."""

    @wraps(command)
    def stoppable(**arguments: Any) -> None:
        try:
            command(**arguments)
        except KeyboardInterrupt:  # which the parser would end on without a word
            note(f"Stopped. {after_stop}".strip())
            sys.stderr.flush()
            os._exit(exit_status())  # at exit, Ray would wait for its dead processes

    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command(epilog=f"\b\nExamples:\n{examples.strip(chr(10))}")(stoppable)
    warnings.showwarning = _show_warning
    try:
        app(prog_name=f"python -m runner.{name}")
    except BrokenPipeError:  # as in `| head`
        os._exit(FAILED)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        stop(f"{cause}. {after_stop}".strip(), FAILED)
    except Exception as error:
        # Imported late, so that --help loads no numerical library.
        from methods.errors import InputError, NoSelectionError

        if not isinstance(error, InputError | NoSelectionError):
            raise
        stop(error, BAD_INPUT if isinstance(error, InputError) else FAILED)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    note(f"warning: {message}")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if value == value else "–"
    return _printable(value)


def _printable(text: object) -> str:
    """Users' text must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
