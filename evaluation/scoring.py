"""Judge a scenario set by the decision that it leads to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from methods import Problem, Rows, Solution


@dataclass(frozen=True)
class Score:
    """A decision, with its value where it was made and on the rows that judge it."""

    decision: Mapping[str, float]
    in_sample: float
    out_of_sample: float | None
    """None if the decision is infeasible on some rows: a value over the rest would flatter it."""
    infeasible_share: float
    metrics: Mapping[str, float]


def score(problem: Problem, solution: Solution, rows: Rows) -> Score:
    evaluation = problem.evaluate(solution.decision, rows)
    decision, in_sample = _floats(solution.decision), float(solution.value)
    share = 0.0 if evaluation.infeasible is None else rows.weights[evaluation.infeasible].sum()
    if share > 0:
        return Score(decision, in_sample, None, float(share), {})
    values = in_sample, float(evaluation.value)
    if not all(map(math.isfinite, values)):
        raise ArithmeticError(f"the in-sample and out-of-sample values are {values}")
    return Score(decision, *values, 0.0, _floats(evaluation.metrics))


def _floats(named: Mapping[str, float]) -> dict[str, float]:
    return {str(name): float(value) for name, value in named.items()}
