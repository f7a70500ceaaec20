"""Pay for imports and compilation once in each worker, so that no job's time includes them."""

import gc
from functools import cache
from importlib import import_module

import numpy as np

from evaluation import load_problem
from methods import select
from methods.distances.wasserstein import wasserstein_distance


@cache
def warm_up_module(*names: str) -> None:
    for name in names:
        import_module(name)


@cache
def warm_up_method(name: str) -> None:
    points = np.random.default_rng(0).normal(0, 0.1, (7, 2))
    problem = load_problem("portfolio", cap=1, risk_weight=0.5)
    for mode in ("free", "bounded", "equal"):
        chosen = select(points, 2, name, probabilities=mode, problem=problem)
    wasserstein_distance(points, np.full(7, 1 / 7), chosen.indices, chosen.probabilities)
    gc.freeze()  # or some job would pay for a sweep over all that was just imported
