"""Settings given as lists are the axes of a grid."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from methods import InputError


def axes_of(settings: Mapping[str, Any]) -> list[str]:
    """Give the names of the settings that are lists."""
    return [name for name, value in settings.items() if isinstance(value, list)]


def count_points(settings: Mapping[str, Any]) -> int:
    """Count the combinations, without making them."""
    return math.prod(len(settings[name]) for name in axes_of(settings))


def grid_points(settings: Mapping[str, Any], where: str) -> Iterator[dict[str, Any]]:
    """Yield the settings once for each combination of the listed values."""
    axes = axes_of(settings)
    for name in axes:
        if not settings[name]:
            raise InputError(f"{where}: {name} is an empty list. Give it at least one value.")
    for values in product(*(settings[name] for name in axes)):
        yield {**settings, **dict(zip(axes, values, strict=True))}


def describe(values: Mapping[str, Any]) -> str:
    """Write settings as text, such as: order=2, probabilities=equal."""
    return ", ".join(f"{name}={plain(value)}" for name, value in values.items())


def plain(value: Any) -> str:
    """Write a value as text, and a whole float without its point."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
