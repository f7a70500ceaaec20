"""The result of selecting."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from methods.arrays import Indices, Vector

if TYPE_CHECKING:
    import pandas as pd

Status = Literal["ok", "time_limit"]


@dataclass(frozen=True, eq=False)
class Selection:
    """Distinct rows of the data, with positive probabilities that sum to 1.

    Attributes:
        indices: Positions in the data, ascending.
        probabilities: One for each of `indices`.
        labels: The rows' index values in a DataFrame, or else their positions.
        method: The name of the method that chose them.
        status: "ok", or "time_limit" if this is only the best selection that was found in time.
        bound: From a MIP, a distance that no selection of this size can beat.
        gap: From problem-driven, where the second stage is an LP: a proven limit on how far the
            set's decision is from the optimum on all the rows, as a share of its value.
        errors: For periods, and with `keep_means`: a DataFrame with a line for each column, whose
            `mean` and `peak` are the selection's less the data's, as shares. -0.1 is 10% too low.
        approximate: Whether the option of that name made the method choose among a sample.

    Example:
        >>> from methods import select
        >>> chosen = select([[0], [1], [2], [9]], size=2)
        >>> chosen.labels, chosen.probabilities.tolist(), chosen.effective_size
        ([1, 3], [0.75, 0.25], 1.6)
    """

    indices: Indices
    probabilities: Vector
    labels: list[Hashable]
    method: str
    status: Status = "ok"
    bound: float | None = None
    gap: float | None = None
    errors: "pd.DataFrame | None" = field(default=None, repr=False)
    approximate: bool = field(default=False, kw_only=True)

    @property
    def effective_size(self) -> float:
        """1/Σp²: the number of equally likely scenarios that would be as concentrated."""
        return float(1 / (self.probabilities**2).sum())
