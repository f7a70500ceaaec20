"""What is known at some moment: the latest row or period, the means before it, and a forecast."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from methods.arrays import Indices, Matrix
from methods.conditional.clock import Clock

MEMORY = 28
"""How many of the latest rows or periods are remembered."""

LAGS = 3
"""How many of them count one by one. The others count only in means."""


@dataclass(frozen=True, eq=False)
class Present:
    """One or more moments, each just after a row or period. The first axis tells them apart."""

    last: Matrix
    """(moments, steps, columns): that row or period."""
    means: Matrix
    """(moments, MEMORY, columns): its mean and those before it, latest first; NaN in a gap."""
    times: Any
    """When each moment's row or period began, or None if the rows have no times."""
    ahead: Matrix | None = None
    """Like `last`, for the next one, of which only the forecast columns may be read."""
    label: Hashable = None

    def __len__(self) -> int:
        return len(self.last)

    @classmethod
    def within(cls, values: Matrix, times: Any, slots: Indices, at: Indices) -> "Present":
        """Give the moments after the rows `at`, of ascending `values` (rows, steps, columns)."""
        first = max(int(at.min()) - MEMORY, 0)
        means, numbers = values[first : at.max() + 1].mean(axis=1), slots[first : at.max() + 1]
        wanted = slots[at, None] - np.arange(MEMORY)
        found = np.minimum(np.searchsorted(numbers, wanted), at[:, None] - first)
        found[:, 0] = at - first
        known = np.where((numbers[found] == wanted)[..., None], means[found], np.nan)
        return cls(values[at], known, None if times is None else times[at])

    def then(self, parents: Indices, values: Matrix, clock: Clock) -> "Present":
        """Give the moments after `values` have followed the moments `parents`."""
        means = np.concatenate([values.mean(axis=1)[:, None], self.means[parents, :-1]], axis=1)
        times = None if self.times is None else clock.after(self.times[parents])
        return Present(values, means, times)
