"""A rolling backtest as an experiment asks for it: its table, its rivals, each series' outlook."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field

from evaluation.rolling import UNCONDITIONED, Outlook
from methods import InputError
from methods.analogs import DEFAULT_METHOD, MOST_NODES
from methods.conditional.options import AnalogOptions
from methods.errors import validated
from methods.method import Choice, Method, Options, Request
from methods.problem import is_chronological, is_staged
from runner.plan.problems import Tables

DEFAULT_SPLIT = {"holdout": 0.3, "folds": 5}
"""Where a data set has neither."""

_Count = Annotated[int, Field(ge=1, le=MOST_NODES, strict=True)]


def _no_choice(request: Request, options: Options) -> Choice:
    raise InputError("point-forecast selects nothing. It is for a sweep with `rolling`.")


POINT_FORECAST = Method(
    "point-forecast", _no_choice, Options, seeded=False, scale_free=True, external=True
)
_RIVALS: Tables = {
    "unconditioned": {"method": DEFAULT_METHOD, **UNCONDITIONED},
    POINT_FORECAST.name: {"method": POINT_FORECAST.name},
}


class Rolling(AnalogOptions, frozen=True, extra="forbid"):
    """The table [rolling]. A method's table may override all of it but `rivals`."""

    horizon: _Count | None = Field(None, description="How many rows or periods a set looks ahead.")
    rivals: bool = Field(
        True, description="Add the unconditioned set and the point forecast, if no method is such."
    )


def _numbers(value: Any) -> Any:
    if not isinstance(value, str):
        return value if isinstance(value, list | tuple) else [value]
    if not all(part.strip().isdecimal() for part in value.split(",")):
        raise ValueError('write the children of a node at each stage, as in "6,3,2"')
    return [int(part) for part in value.split(",")]


class _Shape(BaseModel):
    horizon: _Count | None = None
    branching: Annotated[tuple[_Count, ...], BeforeValidator(_numbers)] = ()


OUTLOOK_KEYS = *AnalogOptions.model_fields, *_Shape.model_fields


def rolling_of(where: str, own: Any, given: Any) -> Rolling | None:
    """Check an experiment's [rolling] with the keyword that overrides it. None is a plain sweep."""
    tables = [each for each in (own, given) if each is not None]
    if not all(isinstance(each, bool | Mapping) for each in tables):
        raise InputError(f"{where}: `rolling` is true, false, or a table such as {{horizon = 12}}.")
    if not tables or tables[-1] is False:
        return None
    merged = {k: v for each in tables if isinstance(each, Mapping) for k, v in each.items()}
    return validated(Rolling, merged, f"{where}, [rolling]")


def rivals_among(tables: Tables, rolling: Rolling, spare: Tables) -> Tables:
    """Give the unconditioned sets and point forecasts of `tables`, of `spare`, or the usual."""

    def role(table: Mapping[str, Any]) -> str | None:
        if table["method"] == POINT_FORECAST.name:
            return POINT_FORECAST.name
        own = dict(rolling) | dict(table)
        plain = all(own[name] == UNCONDITIONED[name] for name in ("weighting", "calendar", "shift"))
        return "unconditioned" if plain else None

    found: Tables = {}
    for name, usual in _RIVALS.items():
        own, others = (
            {k: t for k, t in each.items() if role(t) == name} for each in (tables, spare)
        )
        found |= own or {k: t for k, t in (others or {name: usual}).items() if k not in tables}
    return found


def without_false_axes(table: Mapping[str, Any]) -> dict[str, Any]:
    """Give a method's table with a branching such as [6, 3, 2] as one tree, and [] as none."""
    found = dict(table) | {k: () for k in ("covariates", "forecasts") if table.get(k) == []}
    given = table.get("branching")
    if isinstance(given, list) and given and all(type(each) is int for each in given):
        found["branching"] = ",".join(map(str, given))
    return found


def outlook_of(own: Mapping[str, Any], rolling: Rolling, where: str, *, is_point: bool) -> Outlook:
    """Check a series' `own` values of `OUTLOOK_KEYS`, and fill in those of [rolling]."""
    settings = dict(rolling) | dict(own)
    options = validated(AnalogOptions, {k: settings[k] for k in AnalogOptions.model_fields}, where)
    shape = validated(_Shape, {k: settings[k] for k in _Shape.model_fields if k in settings}, where)
    if is_point and shape.branching:
        raise InputError(f"{where}: a point forecast is one path, so it takes no branching.")
    horizon = shape.horizon or len(shape.branching) or 1
    if horizon < len(shape.branching):
        raise InputError(
            f"{where}: the branching has {len(shape.branching)} stages, but `horizon` is {horizon}."
        )
    return Outlook(options, horizon, shape.branching, is_point)


def check_kind(problem: Any, rolling: bool) -> None:
    """Refuse a problem that cannot be judged in a rolling backtest, or only in one."""
    if is_staged(problem) and not rolling:
        raise InputError(
            "a multi-stage problem is judged in a rolling backtest. Pass `rolling=True` and a "
            "`horizon`, or give the experiment a table [rolling]."
        )
    if is_chronological(problem) and rolling:
        raise InputError(
            "this problem is solved on a whole span at once, so a rolling backtest cannot judge it "
            "step by step. Leave `rolling` out, or write it as a multi-stage model."
        )
