"""Ten scenarios for each day of the last year, from the years before it."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Measurement, at_most, timed
from methods import Analogs, InputError, SelectionWarning
from methods.conditional.past import MEMORY
from methods.conditional.weighting import energy_score

_SIZE, _DAYS = 10, 365
_SETTINGS: dict[str, dict[str, Any]] = {
    "unconditioned": {"weighting": "none", "calendar": False},
    "real days": {},
    "shifted": {"shift": True},
}


def measure_next(table: pd.DataFrame) -> Iterator[Measurement]:
    """The mean energy score, with each column in its deviation over the years before."""
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError("this benchmark needs data with times.")
    table = table.set_axis(table.index.tz_localize(None)) if table.index.tz else table
    days = [day for _, day in table.groupby(pd.DatetimeIndex(table.index).normalize())]
    steps = int(np.median(list(map(len, days))))
    days = [day for day in days if len(day) == steps]
    if len(days) < 2 * _DAYS:
        raise InputError(f"this benchmark needs {2 * _DAYS} whole days, not {len(days)}.")
    history = pd.concat(days[:-_DAYS])
    scales = history.std(ddof=0).replace(0, 1).to_numpy()
    judged = [
        (pd.concat(days[n - MEMORY : n]), days[n].to_numpy())
        for n in range(len(days) - _DAYS, len(days))
        if (days[n].index[0] - days[n - MEMORY].index[0]).days == MEMORY
    ]
    if not judged:
        raise InputError(f"no day of the last year follows {MEMORY} whole ones.")
    yield Measurement("days", f"{len(judged)} judged, {len(days) - _DAYS:,} learned from")
    for name, options in _SETTINGS.items():
        learning, analogs = timed(partial(Analogs, history, "day", **options))
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            analogs.select(judged[0][0], _SIZE)  # loads the kernels
            runs = [timed(partial(analogs.select, recent, _SIZE)) for recent, _ in judged]
        scores = [
            energy_score(chosen.values, chosen.probabilities, actual, scales)
            for (_, chosen), (_, actual) in zip(runs, judged, strict=True)
        ]
        yield Measurement(f"{name}: energy score", f"{np.mean(scores):.3f}")
        a_day = 1000 * float(np.mean([seconds for seconds, _ in runs]))
        yield at_most(f"{name}: a day, after {learning:.2g} s of learning", a_day, 50, " ms")
