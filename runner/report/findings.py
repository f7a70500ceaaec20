"""What a report is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Findings:
    """An experiment's tables, with what a reader must know to interpret them.

    In both tables `series` names a label with its varied options: the thing that is ranked.
    """

    name: str
    description: str
    facts: Mapping[str, str]
    """How the experiment was made: the data, its hash, the problem, versions, the command."""
    generated_data: bool
    sets: pd.DataFrame
    """The rows of `sets.csv`."""
    results: pd.DataFrame
    """The rows of `results.csv`."""
    optima: pd.DataFrame
    """A row per dimension and variant: `dimension`, the variant, `optimum` and its metrics."""
    variant_columns: tuple[str, ...]
    """The problem's parameters that tell its variants apart, such as `risk_weight`."""
    plot: Callable[[pd.DataFrame, pd.DataFrame, str], "Figure | None"]
    """The problem's own figure of some `results` beside their `optima`, under a title.

    The figure's label (`Figure.set_label`), if any, joins its caption.
    """
