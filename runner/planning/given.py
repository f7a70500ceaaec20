"""`given`: the set that the user has today, from a file of dates and probabilities."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from methods import InputError, Rows
from methods.errors import validated
from methods.method import Choice, Method, Options, Request
from methods.rows import label_key
from runner.reading.options import ReadOptions
from runner.reading.scenarios import read_scenarios

_ROUNDING = 0.02  # by which probabilities that were typed may miss a sum of 1


class _Settings(BaseModel, extra="forbid"):
    file: Path


class GivenOptions(Options, frozen=True):
    positions: tuple[int, ...]
    """Among the rows that have weight."""
    shares: tuple[float, ...]


def given_options(
    settings: Mapping[str, Any], where: str, folder: Path, rows: Rows, source: ReadOptions
) -> GivenOptions:
    if rows.seasons is not None:
        raise InputError(f"{where}: a given set cannot be combined with seasons.")
    path = folder / validated(_Settings, settings, where).file.expanduser()
    labels, shares = read_scenarios(path, ReadOptions(date_order=source.date_order))
    places = defaultdict(list)
    for position, row in enumerate(np.flatnonzero(rows.weights).tolist()):
        places[label_key(rows.labels[row])].append(position)
    chosen: dict[int, float] = {}
    for label, share in zip(labels, shares, strict=True):
        found = places[label_key(label)]
        if len(found) != 1:
            raise InputError(
                f'{path.name}: "{label}" names {len(found)} of the rows that sets are selected '
                f"from, which run from {rows.labels[0]} to {rows.labels[-1]}."
            )
        if found[0] in chosen or not share > 0:
            raise InputError(
                f'{path.name}: "{label}" must be there once, with a positive probability.'
            )
        chosen[found[0]] = share
    if abs((total := sum(chosen.values())) - 1) > _ROUNDING:
        raise InputError(f"{path.name}: the probabilities sum to {total:g}, not 1.")
    positions = sorted(chosen)
    return GivenOptions(
        positions=tuple(positions), shares=tuple(chosen[n] / total for n in positions)
    )


def _choose(request: Request, options: GivenOptions) -> Choice:
    return Choice(np.array(options.positions), np.array(options.shares))


GIVEN = Method("given", _choose, GivenOptions, seeded=False, scale_free=True, external=True)
