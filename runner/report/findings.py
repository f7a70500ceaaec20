"""What a report is made from, and the words that it uses for how decisions were judged."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from evaluation.figures.text import ERROR
from methods.problem import Sense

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
    """The rows of `results.csv`.

    Where `infeasible_share`, an optional column, is above 0, `out_of_sample` is NaN and
    `discretization_error` is infinite.
    """
    optima: pd.DataFrame
    """A row per dimension and variant: `dimension`, the variant, `optimum` and its metrics."""
    variant_columns: tuple[str, ...]
    """The problem's parameters that tell its variants apart, such as `risk_weight`."""
    plot: Callable[[pd.DataFrame, pd.DataFrame, str], "Figure | None"]
    """The problem's own figure of some `results` beside their `optima`, under a title.

    The figure's label (`Figure.set_label`), if any, joins its caption.
    """
    sense: Sense = "max"
    against_best_found: bool = False
    """The full problem was not solved: errors are gaps to the sweep's best decision."""
    error_tolerance: float | None = None
    """The error that is good enough, in the units of the objective; None for a default."""
    holdout: str = ""
    """If decisions are judged on a later span of the data, a sentence that describes both spans."""

    @property
    def infeasible(self) -> "pd.Series[bool]":
        """Which rows of `results` hold a decision that cannot always be carried out."""
        return self.results.reindex(columns=["infeasible_share"])["infeasible_share"] > 0

    @property
    def given_series(self) -> set[str]:
        """The series that are the user's own sets, each of one size."""
        return set(self.sets.loc[self.sets["method"] == "given", "series"])


@dataclass(frozen=True)
class Wording:
    """`quantity` names what `discretization_error` holds, and `error` is its short form."""

    quantity: str
    error: str
    judged_on: str


def choose_wording(findings: Findings) -> Wording:
    judged_on = "the later span" if findings.holdout else "all the data"
    if findings.against_best_found:
        return Wording("gap to the best decision found", "gap", judged_on)
    return Wording(ERROR, "error", judged_on)
