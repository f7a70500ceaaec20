"""What every command shares: notes on standard error, and errors without a traceback."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, NoReturn

import typer
from typer.core import TyperCommand

from runner.command_line.interruption import exit_status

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


@contextmanager
def waiting(text: str) -> Iterator[None]:
    """A spinner, where standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console

    with Console(stderr=True, markup=False, highlight=False, soft_wrap=True).status(text):
        yield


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
    app.command(
        cls=_Command,
        context_settings={"max_content_width": 100},
        epilog=f"\b\nExamples:\n{examples.strip(chr(10))}",
    )(stoppable)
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


class _Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer heeds the flags' headings only when it draws boxes, in errors too."""
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.params:
            if record := parameter.get_help_record(ctx):
                kind = parameter.param_type_name.capitalize() + "s"
                title = getattr(parameter, "rich_help_panel", None) or kind
                name = record[0].partition(" <")[0]  # without its Python type
                sections.setdefault(title, []).append((name, record[1]))
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    note(f"warning: {message}")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if value == value else "–"
    return _printable(value)


def _printable(text: object) -> str:
    """Users' text must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
