"""Values of flags that the command-line parser leaves as text."""

import tomllib
from collections.abc import Iterable
from typing import Any

from methods import InputError


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def refuse(flags: dict[str, Any], reason: str) -> None:
    """A flag that would be ignored is a mistake."""
    for flag, value in flags.items():
        if value:
            raise InputError(f"{flag} {reason}.")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def whole_numbers(flag: str, text: str) -> list[int]:
    try:
        return [int(part) for part in names(text)]
    except ValueError:
        raise InputError(f'{flag} takes whole numbers such as 10,20, not "{text}".') from None


def assignments(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    """`NAME=VALUE` pairs. A value is read as in an experiment file, or else as plain text."""
    values = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not sign:
            raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
        try:
            parsed = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed = value
        values[name.strip().replace("-", "_")] = parsed
    return values
