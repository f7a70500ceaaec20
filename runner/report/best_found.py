"""Where the true optimum is not known, the best decision found stands in, under its own name."""

import math

import pandas as pd

from methods.problem import shortfall
from runner.planning.variants import GAP_COLUMNS, Variant
from runner.store.results import Row, gap

_SOLVER_GAP = 1e-5


def add_gaps(scores: list[Row], variants: list[Variant]) -> None:
    """Add `GAP_COLUMNS` to the rows, if any lacks an optimum or beats the one that it was given."""
    bests: dict[tuple[int, str], float] = {}
    trusted = True
    for row, variant in zip(scores, variants, strict=True):
        key, sense = (row["dimension"], variant.id), variant.problem.sense
        value, optimum = row["out_of_sample"], row["optimum"]
        beaten = shortfall(sense, value, optimum) < -_SOLVER_GAP * (abs(optimum) + 1)
        trusted = trusted and not beaten and not math.isnan(optimum)
        known = [each for each in (value, optimum, bests.get(key, math.nan)) if each == each]
        bests[key] = (min if sense == "min" else max)(known, default=math.nan)
    for row, variant in zip(scores, variants, strict=True) if not trusted else ():
        best = bests[row["dimension"], variant.id]
        row.update(zip(GAP_COLUMNS, (best, gap(variant, row["out_of_sample"], best)), strict=True))


def has_gaps(scores: pd.DataFrame) -> bool:
    return GAP_COLUMNS[1] in scores


def gaps_as_errors(scores: pd.DataFrame) -> pd.DataFrame:
    """The table as the report ranks it."""
    if not has_gaps(scores):
        return scores
    return scores.assign(discretization_error=scores[GAP_COLUMNS[1]], optimum=math.nan)
