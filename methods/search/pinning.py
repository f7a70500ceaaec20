"""The rows that a problem-driven set must hold, or must not, for its decisions to be admissible."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from methods.arrays import Vector
from methods.errors import NoOptimumError
from methods.method import Request
from methods.problem import RiskLevel
from methods.search.targets import standardised

_BEYOND = 1.01  # times a constraint's tail: a probability that it cannot ignore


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
    scenarios = request.scenarios(np.array(others), np.full(len(others), 1 / len(others)))
    alone = request.rows.take(np.array([row]), np.ones(1))
    for problem in request.problems:
        try:
            infeasible = problem.evaluate(problem.solve(scenarios).decision, alone).infeasible
        except NoOptimumError:
            return False
        if infeasible is not None and infeasible.any():
            return False
    return True


def edge_rows(
    request: Request,
    risk: RiskLevel,
    earlier: Sequence[RiskLevel],
    caution: float,
    greatest: Vector,
) -> tuple[dict[int, float], NDArray[np.bool_]]:
    """Give the rows that make a set's constraint bind where the data's does, and those to ban.

    The first come with their least probabilities. They lie at the constraint's edge, or a share
    `caution` of the way to the worst row; any row beyond them would make the decision too timid.
    Ties are broken by how the rows did under the `earlier` decisions, which bisects between those.
    """
    usual = np.sum([each.severities for each in earlier], axis=0)
    order = np.lexsort((request.rng.random(len(usual)), usual, risk.severities))
    severities = risk.severities[order]
    first = min(int(severities.searchsorted(risk.edge)), len(order) - 1)
    last = max(int(severities.searchsorted(risk.edge, "right")) - 1, first)
    quantile = request.weights[order].cumsum().searchsorted(1 - risk.tail - 1e-9)
    edge = int(np.clip(quantile, first, last))
    count = min(math.ceil(_BEYOND * risk.tail / greatest.min()), request.size)
    start = min(edge + math.ceil(caution * (len(order) - 1 - edge)), len(order) - count)
    banned = np.zeros(len(order), dtype=bool)
    banned[order[start + count :]] = True
    rows = order[start : start + count].tolist()
    return {row: min(_BEYOND * risk.tail / count, greatest[row]) for row in rows}, banned
