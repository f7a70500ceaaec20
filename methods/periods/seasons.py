"""Seasons, as sets of months."""

from collections.abc import Mapping, Sequence
from typing import Any

from methods.errors import InputError, unknown

Seasons = str | Mapping[str, Sequence[int]]

_NAMED = {
    "meteorological": {
        "winter": (12, 1, 2),
        "spring": (3, 4, 5),
        "summer": (6, 7, 8),
        "fall": (9, 10, 11),
    },
    "quarters": {
        "winter": (1, 2, 3),
        "spring": (4, 5, 6),
        "summer": (7, 8, 9),
        "fall": (10, 11, 12),
    },
}
_DAYS = 31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31


def season_months(seasons: Seasons) -> dict[str, tuple[int, ...]]:
    """From a scheme's name, a mapping, or text such as `wet=11,12,1,2;dry=3,4,5,6,7,8,9,10`."""
    given: Any = seasons
    if isinstance(seasons, str) and "=" not in seasons:
        if seasons not in _NAMED:
            raise InputError(f"{unknown('seasons', seasons, _NAMED)} Or give months: a=1,2;b=3,4.")
        given = _NAMED[seasons]
    elif isinstance(seasons, str):
        parts = (part.partition("=") for part in seasons.split(";"))
        given = {name.strip(): months.split(",") for name, _, months in parts}
    try:
        months = {str(name): tuple(int(str(n)) for n in each) for name, each in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"seasons must give each name its months, not {seasons!r}.") from None
    listed = [month for each in months.values() for month in each]
    if not listed or len(set(listed) & set(range(1, 13))) < len(listed):
        raise InputError(f"seasons must have months from 1 to 12, each once, not {seasons!r}.")
    return months


def share_of_year(months: Sequence[int]) -> float:
    return sum(_DAYS[month - 1] for month in months) / sum(_DAYS)
