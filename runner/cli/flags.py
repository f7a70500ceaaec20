"""The flags that several commands share, and their values. Nothing here slows --help down."""

import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial, wraps
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo
from typer import Argument, Option

from experiments import shipped
from runner.files.reading.options import ReadOptions


def heading(title: str) -> Any:
    """Give a `typer.Option` that is listed under `title`."""
    return partial(Option, rich_help_panel=title)


problem_flag, period_flag = heading("The problem"), heading("Periods")
output_flag, running_flag = heading("Output"), heading("Running")

Experiment = Annotated[
    str,
    Argument(metavar="NAME|FILE.toml", help=f"Your own, or one of: {', '.join(shipped())}."),
]
Problem = Annotated[
    str | None,
    problem_flag(
        metavar="NAME",
        help="portfolio, energy, pypsa, commitment, reservoir, or yours as FILE.py:NAME.",
    ),
]
Parameters = Annotated[
    list[str] | None,
    problem_flag(metavar="NAME=VALUE", help="Such as cap=0.2 or risk_weight=0,0.5. Repeatable."),
]
Inputs = Annotated[
    list[Path] | None,
    problem_flag("--input", metavar="FILE", help="A further file that your code depends on."),
]
Solver = Annotated[
    str | None, problem_flag(metavar="NAME", help="Any that Pyomo drives. [default: HiGHS]")
]
SolverOptions = Annotated[
    list[str] | None, problem_flag(metavar="NAME=VALUE", help="Passed to the solver. Repeatable.")
]
MipGap = Annotated[
    float | None, problem_flag(metavar="SHARE", help="The relative gap at which a solve may stop.")
]
SolveTimeLimit = Annotated[float | None, problem_flag(metavar="SECONDS", help="For each solve.")]
PerVariant = Annotated[
    bool | None, problem_flag("--per-variant", help="A set for each variant, not one for all.")
]
Period = Annotated[
    str | None,
    period_flag(metavar="LENGTH", help="Choose whole periods: day, week, month, year, 48h, …"),
]
Seasons = Annotated[
    str | None,
    period_flag(metavar="SCHEME", help="meteorological, quarters, or 'wet=11,12,1;dry=6,7'."),
]
Utc = Annotated[bool | None, period_flag("--utc", help="Cut periods in UTC.")]
FirstMonth = Annotated[
    int | None, period_flag(metavar="1-12", help="The month with which a year begins.")
]
LeapDays = Annotated[
    bool | None, period_flag(help="Keep 29 February in months and years. [default: keep]")
]
StartHour = Annotated[
    int | None, period_flag(metavar="0-23", help="The hour at which periods begin.")
]
Cpus = Annotated[
    int | None, running_flag(min=1, metavar="N", help="The most CPUs to use. [default: all]")
]
TrackingUri = Annotated[
    str | None,
    output_flag(metavar="URI", help="An MLflow server or database. [default: SQLite in --out]"),
]


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` a flag for each reading option that it does not declare itself.

    It gets those that were given as the dict `reading`.
    """
    own = signature(command, eval_str=True)
    fields = {k: field for k, field in ReadOptions.model_fields.items() if k not in own.parameters}

    @wraps(command)
    def with_flags(*positional: Any, **arguments: Any) -> None:
        flags = {name: arguments.pop(name, None) for name in fields}
        given = {name: value for name, value in flags.items() if value not in (None, [])}
        command(*positional, **arguments, reading=given)

    parameters = [each for each in own.parameters.values() if each.name != "reading"]
    parameters += [_flag(name, field) for name, field in fields.items()]
    with_flags.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def _flag(name: str, field: FieldInfo) -> Parameter:
    flag, text = "--" + name.replace("_", "-"), field.description
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [each for kind in kinds if get_origin(kind) is Literal for each in get_args(kind)]
    kind: Any = bool if bool in kinds else int if int in kinds else str
    if get_origin(field.annotation) is tuple:
        kind, text = list[str], f"{text} Repeatable."
    if field.annotation == bool | None:
        flag += f"/--no-{flag[2:]}"
    metavar = "|".join(choices) or field.title or ("N" if kind is int else "NAME")
    option = heading("Reading the data")(flag, help=text, metavar=metavar)
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """Keep the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def whole_numbers(flag: str, text: str | None) -> list[Any] | None:
    """Read a flag's numbers and ranges between commas, if it was given."""
    from methods import InputError

    if text is None:
        return None
    try:
        parts = names(text.strip().removeprefix("[").removesuffix("]").removesuffix(","))
        return [_range(part) if ":" in part else int(part) for part in parts]
    except ValueError:
        raise InputError(
            f'{flag} takes whole numbers such as 10,20 or a range such as 10:50:10, not "{text}".'
        ) from None


def seeds(text: str | None) -> int | list[Any] | None:
    """Read --seeds, where a number alone says how many."""
    listed = whole_numbers("--seeds", text)
    return listed[0] if listed and not set(",:[") & set(str(text)) else listed


def ranges(texts: Iterable[str]) -> dict[str, Any]:
    """Read NAME=FROM:TO:STEP pairs. A range may also be written as its table in TOML."""
    from methods import InputError

    found = {}
    for name, text in _pairs("--range", texts):
        try:
            found[_key(name)] = table if isinstance(table := _parsed(text), dict) else _range(text)
        except ValueError:
            raise InputError(f'--range takes NAME=FROM:TO:STEP, not "{name}={text}".') from None
    return found


def _range(text: str) -> dict[str, float]:
    """Read FROM:TO or FROM:TO:STEP."""
    ends = [int(x) if x.strip(" +-").isdigit() else float(x) for x in text.split(":")]
    return dict(zip(("from", "to", "step")[: max(len(ends), 2)], ends, strict=True))


def assignments(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    """Read NAME=VALUE pairs. A value is TOML, a list without its brackets, or else plain text."""
    return {_key(name): _parsed(value) for name, value in _pairs(flag, texts)}


def _key(text: str) -> str:
    """Write a name's hyphens as underscores, but not those of its label or of a grid's own keys."""
    from evaluation.grid import GRID_KEYS

    label, dot, name = text.rpartition(".")
    return label + dot + (name if name in GRID_KEYS else name.replace("-", "_"))


def solver_settings(
    solver: str | None, options: list[str] | None, mip_gap: float | None, seconds: float | None
) -> dict[str, Any]:
    """Give the solver's flags as the problem's parameters. An option keeps its name as typed."""
    values = {
        name: value if isinstance(value := _parsed(text), int | float | str) else text
        for name, text in _pairs("--solver-option", options or [])
    }
    stopping = {"mip_gap": mip_gap, "solve_time_limit": seconds}
    return given({"solver": solver, "solver_options": values or None} | stopping)


def _pairs(flag: str, texts: Iterable[str]) -> Iterator[tuple[str, str]]:
    from methods import InputError

    for text in texts:
        name, sign, value = text.partition("=")
        if not sign or not name.strip():
            raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
        yield name.strip(), value


def _parsed(text: str) -> Any:
    for spelling in (text, f"[{text}]") if text else ():
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {spelling}")["value"]
    return text
