"""The result of selecting."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

from methods.arrays import Indices, Vector

Status = Literal["ok", "time_limit"]


@dataclass(frozen=True, eq=False)
class Selection:
    """Distinct rows of the data, with positive probabilities that sum to 1."""

    indices: Indices
    """Positions in the data, ascending. `probabilities` and `labels` are in step with them."""
    probabilities: Vector
    labels: list[Hashable]
    """The rows' index values in a DataFrame, or else their positions."""
    method: str
    status: Status = "ok"
    """`time_limit` if this is only the best selection that was found in time."""
    bound: float | None = None
    """From a MIP: a distance that no selection of this size can beat."""

    @property
    def effective_size(self) -> float:
        """1/Σp²: the number of equally likely scenarios that would be as concentrated."""
        return float(1 / (self.probabilities**2).sum())
