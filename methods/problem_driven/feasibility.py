"""Rows that a set must hold because decisions made without them are infeasible."""

import numpy as np
from numpy.typing import NDArray

from methods.method import Request
from methods.problem_driven.targets import standardised


def draw_in(request: Request, required: list[int], infeasible: NDArray[np.bool_]) -> list[int]:
    """Add the most extreme `infeasible` rows, and drop those that the others make needless.

    The forced rows come first in `required`, and stay.
    """
    if not infeasible.any():
        return required
    rows = np.flatnonzero(infeasible)
    scores = standardised(request.points, request.weights)[rows]
    direction = scores.mean(axis=0)
    # The broken limit may be on a sum of columns or on a single one.
    overall = np.einsum("na,a->n", scores, direction)
    singly = (scores * np.sign(direction)).max(axis=1, initial=-np.inf)
    for row in rows[[singly.argmax(), overall.argmax()]].tolist():
        if row not in required and len(required) < request.size:
            required = [*required, row]
    for row in required[len(request.forced) :]:
        others = [other for other in required if other != row]
        if others and _covered(request, row, others):
            required = others
    return required


def _covered(request: Request, row: int, others: list[int]) -> bool:
    scenarios = request.rows.take(np.array(others), np.full(len(others), 1 / len(others)))
    alone = request.rows.take(np.array([row]), np.ones(1))
    for problem in request.problems:
        infeasible = problem.evaluate(problem.solve(scenarios).decision, alone).infeasible
        if infeasible is not None and infeasible.any():
            return False
    return True
