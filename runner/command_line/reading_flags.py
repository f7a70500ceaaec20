"""The reading options as flags of a command. Imports nothing that would slow --help down."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from runner.command_line.flags import heading
from runner.reading.options import ReadOptions


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` a flag per reading option. It gets those given as the dict `reading`."""
    fields = ReadOptions.model_fields

    @wraps(command)
    def with_flags(*positional: Any, **arguments: Any) -> None:
        flags = {name: arguments.pop(name, None) for name in fields}
        given = {name: value for name, value in flags.items() if value not in (None, [])}
        command(*positional, **arguments, reading=given)

    own = signature(command, eval_str=True)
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
    metavar = "|".join(choices) or field.title or ("N" if kind is int else "NAME")
    option = heading("Reading the data")(flag, help=text, metavar=metavar)
    return Parameter(
        name, Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )
