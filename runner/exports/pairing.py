"""Scenarios for a whole year, each made of one period from every season."""

import numpy as np

from methods import InputError, PeriodSelection
from methods.arrays import Indices


def pair_seasons(selection: PeriodSelection, seed: int, model: str) -> dict[str, Indices]:
    """For each season, the position in `selection.labels` of each scenario's period.

    Pairing in the order of dates or of selection would put like with like, and so invent a
    dependence between the seasons.
    """
    if not selection.seasons:
        raise InputError(f"{model} needs periods from every season. Select with --seasons.")
    by_date = np.argsort(np.array(selection.labels), kind="stable")
    seasons = np.array(selection.seasons)[by_date]
    members = {name: by_date[seasons == name] for name in selection.season_months}
    size = len(by_date) / len(members)
    if not np.allclose(selection.probabilities, 1 / size, rtol=1e-9, atol=0):
        raise InputError(
            f"{model} takes all scenarios as equally likely, and these are not. "
            "Select with --probabilities equal."
        )
    rng = np.random.default_rng(seed)
    return {name: rng.permutation(positions) for name, positions in members.items()}
