"""The limits that a probability mode puts on each scenario's probability."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from methods.arrays import TIE, Vector
from methods.options import Mode


@dataclass(frozen=True)
class Limits:
    """Each probability lies between `lower` and `upper` times the equal share, 1/size."""

    lower: float
    upper: float

    @classmethod
    def of(cls, mode: Mode, max_ratio: float) -> Self:
        """The limits of a mode; bounded ones keep any two probabilities within `max_ratio`."""
        if mode == "free":
            return cls(0.0, math.inf)
        spread = math.sqrt(max_ratio) if mode == "bounded" else 1.0
        return cls(1 / spread, spread)

    @property
    def free(self) -> bool:
        return self.upper == math.inf

    @property
    def equal(self) -> bool:
        return self.lower == self.upper

    def between(self, size: int) -> tuple[float, float]:
        """The least and the greatest probability among `size` scenarios."""
        return self.lower / size, min(self.upper / size, 1.0)

    def positive(self) -> "Limits":
        """These limits with a floor, for methods that could otherwise give a row nothing."""
        return Limits(1e-3, self.upper) if self.lower == 0 else self

    def admit(self, probabilities: Vector) -> bool:
        """Whether the probabilities are within the limits, up to rounding."""
        least, greatest = self.between(len(probabilities))
        return bool(
            probabilities.min() >= least * (1 - TIE) and probabilities.max() <= greatest * (1 + TIE)
        )

    def impose(self, probabilities: Vector) -> Vector:
        """The nearest probabilities within the limits."""
        size = len(probabilities)
        if self.equal:
            return np.full(size, 1 / size)
        if self.admit(probabilities) and abs(probabilities.sum() - 1) < TIE:
            return probabilities
        return project(probabilities, *self.between(size))


FREE = Limits.of("free", 1)


def project(point: Vector, least: float | Vector, greatest: float | Vector) -> Vector:
    """The vector nearest to `point` that sums to 1 and lies between the two limits.

    It is `point` shifted and clipped. The sum is piecewise linear in the shift.
    """
    bends = np.sort(np.concatenate([least - point, greatest - point]))
    low, high = 0, len(bends) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if np.clip(point + bends[middle], least, greatest).sum() < 1:
            low = middle
        else:
            high = middle
    shifts = bends[[low, high]]
    sums = [np.clip(point + shift, least, greatest).sum() for shift in shifts]
    return np.clip(point + np.interp(1.0, sums, shifts), least, greatest)
