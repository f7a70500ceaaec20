"""Ranges of numbers: stepped through, or sampled together in a random or Sobol design."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, PlainValidator, ValidationError, model_validator

from methods import InputError
from methods.errors import unknown

MOST_VALUES = 100_000
_DIGITS = 6  # that a computed value keeps, so that it reads well and is the same on every machine
_FIELDS = "from", "to", "step", "count", "scale", "whole"


def _is_moderate(value: Any) -> bool:
    """Whether a number is finite, and so is its distance from any other such number."""
    return abs(value) < 1e300


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_moderate(value):
        raise ValueError("it must be a finite number")
    return int(value) if isinstance(value, Integral) else float(value)


_Number = Annotated[float, PlainValidator(_number)]


class Range(BaseModel, frozen=True, defer_build=True):
    """The numbers between two ends, both included."""

    low: _Number = Field(alias="from")
    high: _Number = Field(alias="to")
    step: _Number | None = None
    count: int | None = Field(None, ge=2, le=MOST_VALUES, strict=True)
    scale: Literal["linear", "log"] = "linear"
    whole: bool = Field(strict=True)

    @classmethod
    def of(cls, table: Any, where: str, *, whole: bool | None = None) -> "Range":
        """Check a user's table. Unless `whole` is known, it goes by how the numbers are written."""
        if not isinstance(table, Mapping):
            raise InputError(f"{where}: write a range as {{ from = 1, to = 9, step = 2 }}.")
        for name in table:
            if name not in _FIELDS:
                raise InputError(f"{where}: {unknown('field of a range', name, _FIELDS)}")
        if whole is None:
            whole = all(isinstance(table.get(name, 1), Integral) for name in _FIELDS[:3])
        try:
            return cls.model_validate({"whole": whole, **table})
        except ValidationError as error:
            first = error.errors()[0]
            named = "".join(f'"{name}": ' for name in first["loc"][:1])
            reason = first["msg"].removeprefix("Value error, ")
            raise InputError(f"{where}: {named}{reason[0].lower()}{reason[1:]}.") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"the range runs down from {self.low} to {self.high}; swap its ends")
        if self.step is not None and (self.count or self.scale == "log"):
            raise ValueError("a step goes with neither a count nor a log scale")
        if self.step is not None and self.step <= 0:
            raise ValueError(f"the step must be above 0, not {self.step}")
        if self.scale == "log" and self.low <= 0:
            raise ValueError(f"a log scale must start above 0, not at {self.low}")
        if self.whole and any(each % 1 for each in (self.low, self.high, self.step or 1)):
            raise ValueError("it takes whole numbers, so the ends and the step must be whole")
        return self

    @property
    def is_stepped(self) -> bool:
        """Whether it says which values to take, and so is no part of a design."""
        return self.step is not None or self.count is not None

    def values(self, where: str) -> list[float]:
        """Give the values in order. Steps are decimal, so three of 0.1 make 0.3, as when typed."""
        if self.count:
            found = (self._at(n / (self.count - 1)) for n in range(self.count))
            return list(dict.fromkeys(map(round if self.whole else self._rounded, found)))
        if self.step is None and (not self.whole or self.scale == "log"):
            raise InputError(f"{where}: give the range a step or a count, or ask for a design.")
        low, high, step = (Decimal(str(each)) for each in (self.low, self.high, self.step or 1))
        if (count := int((high - low) / step) + 1) > MOST_VALUES:
            raise InputError(f"{where}: the range has over {MOST_VALUES:,} values.")
        return [(int if self.whole else float)(low + n * step) for n in range(count)]

    def sampled(self, share: float) -> float:
        """Give the value at a share from 0 to 1. Each whole number owns the span up to the next."""
        if self.whole:
            return min(math.floor(self._at(share, past=1) + 1e-9), int(self.high))
        return self._rounded(self._at(share))

    def _at(self, share: float, past: int = 0) -> float:
        low, high = self.low, self.high + past
        if share in (0, 1):
            return high if share else low
        if self.scale == "log":
            return low ** (1 - share) * high**share
        return low + share * (high - low)

    def _rounded(self, value: float) -> float:
        if not self.low < value < self.high:
            return float(min(max(value, self.low), self.high))
        size = min(self.high - self.low, value if self.scale == "log" else math.inf)
        short = round(value, _DIGITS - 1 - math.floor(math.log10(size)))
        return float(min(max(short, self.low), self.high))


def design(
    ranges: Mapping[str, Range], points: int, seed: int, *, sobol: bool
) -> dict[str, list[float]]:
    """Give each range's value at each point. More points keep those that there were."""
    import numpy as np  # only now, since --help reads this module

    names, rng = sorted(ranges), np.random.default_rng(seed)
    if sobol:
        from scipy.stats import qmc  # slow to import

        shares = qmc.Sobol(len(names), seed=rng).random_base2((points - 1).bit_length())[:points]
    else:
        shares = rng.random((points, len(names)))
    return {
        name: [ranges[name].sampled(share) for share in column]
        for name, column in zip(names, shares.T.tolist(), strict=True)
    }
