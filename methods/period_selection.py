"""Select days or weeks, save the selection, and apply it to other columns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, NaiveDatetime, PositiveFloat, PositiveInt, ValidationError

from methods.arrays import Vector
from methods.data.calendar import Seasons, share_of_year, step_times, wall_clock
from methods.data.history import History
from methods.errors import InputError, SelectionWarning
from methods.method import Control
from methods.pipeline import Selector
from methods.probabilities import Mode
from methods.registry import DEFAULT_METHOD
from methods.rows import Scenarios
from methods.selection import Selection, Status

FORMAT = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodSelection(Selection):
    """Whole periods of a time series, with all that a `Selection` has.

    `labels` are the chosen periods' starts, and `indices` their positions in `assignment`. Times
    have no zone. With seasons, `probabilities` sum to 1 within each.

    Attributes:
        steps: How many steps a period has.
        step_hours: The length of a step.
        utc: Whether the times are in UTC, and not on the data's own clock.
        seasons: The season of each chosen period, if there are seasons.
        season_months: The months of each season.
        assignment: By the start of every whole period, that of the scenario that stands for it.
        notes: What was left out of the data.

    Example:
        >>> hours = pd.date_range("2030-01-01", periods=72, freq="h")
        >>> load = pd.DataFrame({"load": np.repeat([5, 6, 7], 24)}, hours)
        >>> saved = select_periods(load, size=1).to_json()
        >>> lines = PeriodSelection.from_json(saved).apply(load)
        >>> list(lines.columns), len(lines)
        (['scenario', 'probability', 'time', 'load'], 24)
    """

    steps: int
    step_hours: float
    utc: bool
    seasons: list[str] | None
    season_months: dict[str, tuple[int, ...]]
    assignment: "pd.Series[Any]"
    notes: list[str]

    @property
    def season_shares(self) -> dict[str, float]:
        """Each season's share of the year."""
        return {name: share_of_year(months) for name, months in self.season_months.items()}

    @property
    def overall_probabilities(self) -> Vector:
        """`probabilities` weighted by their seasons' shares, so that they sum to 1 over all."""
        shares = [self.season_shares[name] for name in self.seasons or ()]
        weighted = self.probabilities * np.array(shares or 1)
        return weighted / weighted.sum()

    @property
    def effective_size(self) -> float:
        """1/Σp² within each season, summed over the seasons."""
        _, season = np.unique(self.seasons or [""] * len(self.labels), return_inverse=True)
        return float((1 / np.bincount(season, self.probabilities**2)).sum())

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the rows of `table` in the chosen periods, a line per time step, values untouched.

        The columns are `scenario`, `probability`, `time`, with seasons `season`, then the table's.
        """
        clock = wall_clock(table, utc=self.utc)
        flat = step_times(self.labels, self.steps + 1, self.step_hours).to_numpy()
        edges = flat.reshape(len(self.labels), -1)
        starts, ends, times = edges[:, 0], edges[:, -1], pd.DatetimeIndex(edges[:, :-1].ravel())
        once = np.flatnonzero(~clock.duplicated(keep=False))
        found = clock[once].get_indexer(times)
        if (found < 0).any():
            raise InputError(
                f"the data must have one row at {times[int(found.argmin())]}, but do not."
            )
        order = np.sort(clock.to_numpy())
        if (order.searchsorted(ends) - order.searchsorted(starts) != self.steps).any():
            raise InputError(
                f"the data have finer steps than the selection's {self.step_hours:g} h."
            )
        values = table.iloc[once[found]].reset_index(drop=True)
        if values.isna().to_numpy().any():
            row, column = np.argwhere(values.isna().to_numpy())[0]
            raise InputError(f'column "{values.columns[column]}" has no value at {times[row]}.')
        head = {
            "scenario": starts.repeat(self.steps),
            "probability": self.probabilities.repeat(self.steps),
            "time": times,
        }
        season = {"season": np.repeat(self.seasons, self.steps)} if self.seasons else {}
        return pd.concat([pd.DataFrame(head | season), values], axis=1)

    def to_json(self) -> str:
        """Give the selection as JSON text, with the version of its format."""
        own = {name: getattr(self, name) for name in _Saved.model_fields if hasattr(self, name)}
        own |= {
            "assignment": self.assignment.to_dict(),
            "probabilities": self.probabilities.tolist(),
        }
        return _Saved(**own, format=FORMAT).model_dump_json(indent=1)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Give the selection whose `to_json` wrote `text`."""
        try:
            saved = _Saved.model_validate_json(text)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(
                f"this is no saved selection of format {FORMAT}: {first['loc']}: {first['msg']}."
            ) from None
        starts, scenarios = (
            pd.DatetimeIndex(list(each)) for each in (saved.assignment, saved.assignment.values())
        )
        indices = starts.get_indexer(pd.DatetimeIndex(saved.labels))
        in_step = {len(indices), len(saved.probabilities), len(saved.seasons or indices)}
        total = sum(saved.probabilities) / max(len(saved.season_months), 1)
        if len(in_step) > 1 or (indices < 0).any() or abs(total - 1) > 1e-9:
            raise InputError("the saved labels, probabilities and assignment do not fit together.")
        fields: dict[str, Any] = saved.model_dump(exclude={"format"}) | {
            "indices": indices,
            "labels": list(starts[indices]),
            "probabilities": np.array(saved.probabilities),
            "assignment": _as_assignment(starts, scenarios),
        }
        return cls(**fields)


def _as_assignment(starts: Any, scenarios: Any) -> "pd.Series[Any]":
    index = pd.DatetimeIndex(starts, name="period").as_unit("s")
    return pd.Series(pd.DatetimeIndex(scenarios).as_unit("s"), index, name="scenario")


class _Saved(BaseModel):
    format: Literal[1]
    method: str
    status: Status
    bound: float | None
    steps: PositiveInt
    step_hours: PositiveFloat
    utc: bool
    labels: list[NaiveDatetime]
    probabilities: list[PositiveFloat]
    seasons: list[str] | None
    season_months: dict[str, tuple[int, ...]]
    notes: list[str]
    assignment: dict[NaiveDatetime, NaiveDatetime]


def select_periods(
    data: pd.DataFrame,
    size: int | None = None,
    method: str | Callable[..., Any] = DEFAULT_METHOD,
    *,
    period: str = "day",
    seasons: Seasons | None = None,
    utc: bool = False,
    weights: Any = None,
    **options: Any,
) -> PeriodSelection:
    """Choose `size` whole days, weeks or other periods of a time series.

    Args:
        data: Numbers indexed by time, in even steps. Broken periods are left out, with a warning.
        size: How many periods to choose; with seasons, in each.
        method: As for `select`.
        period: "day", "week" (from Monday), or a length such as "48h".
        seasons: "meteorological", "quarters", or months by name.
        utc: Cut in UTC, which keeps the days on which the clocks change.
        weights: One for each row of `data`; a period has their mean.
        **options: The other keywords of `select`, among them `aggregate` and `include`.

    Returns:
        The `PeriodSelection`: the periods' starts and probabilities, and the assignment.

    Raises:
        InputError: A `ValueError` that says what is wrong with the input.

    Example:
        >>> hours = pd.date_range("2030-01-01", periods=96, freq="h")
        >>> load = pd.DataFrame({"load": np.repeat([5, 6, 7, 20], 24)}, hours)
        >>> chosen = select_periods(load, size=2)
        >>> [start.day for start in chosen.labels], chosen.probabilities.tolist()
        ([2, 4], [0.75, 0.25])
    """
    history = History.of(data, str(period), seasons=seasons, utc=utc, weights=weights)
    control = Control(options.pop("progress", None), options.pop("workers", 1))
    return as_periods(history, *select_from(history, size, method, control, **options))


def select_from(
    history: History,
    size: int | None,
    method: Any,
    control: Control,
    /,
    *,
    seed: int = 0,
    problem: Any = None,
    probabilities: Mode | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> tuple[Selection, Scenarios]:
    """Select from `history` by the keywords of `select`, and warn of what was left out of it."""
    for note in history.notes:
        warnings.warn(note, SelectionWarning, stacklevel=3)
    selector = Selector.of(method, options, probabilities=probabilities, time_limit=time_limit)
    return selector.select(history.rows, size, seed, problem, control)


def as_periods(history: History, chosen: Selection, scenarios: Scenarios) -> PeriodSelection:
    """Describe a selection of periods by the calendar, with probabilities within each season."""
    starts, probabilities, names = history.rows.times, chosen.probabilities, None
    assert starts is not None
    if (codes := scenarios.seasons) is not None:
        probabilities = probabilities / np.bincount(codes, probabilities)[codes]
        names = [list(history.seasons)[code] for code in codes]
    return PeriodSelection(
        **vars(replace(chosen, probabilities=probabilities, labels=list(starts[chosen.indices]))),
        steps=len(scenarios.durations),
        step_hours=scenarios.step_hours,
        utc=history.utc,
        seasons=names,
        season_months=history.seasons,
        assignment=_as_assignment(starts, starts[chosen.indices[scenarios.assignment]]),
        notes=history.notes,
    )
