"""Values of flags that the command-line parser leaves as text."""

import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from methods import InputError


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def whole_numbers(flag: str, text: str) -> list[int]:
    try:
        return [int(part) for part in names(text)]
    except ValueError:
        raise InputError(f'{flag} takes whole numbers such as 10,20, not "{text}".') from None


def assignments(flag: str, texts: Iterable[str]) -> dict[str, Any]:
    """`NAME=VALUE` pairs. A value is TOML, a list without its brackets, or else plain text."""
    values = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not sign:
            raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
        values[name.strip().replace("-", "_")] = _parsed(value)
    return values


def _parsed(text: str) -> Any:
    for spelling in (text, f"[{text}]") if text else ():
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {spelling}")["value"]
    return text
