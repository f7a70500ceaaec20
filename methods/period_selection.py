"""Select days or weeks, save the selection, and apply it to other columns."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, NaiveDatetime, PositiveFloat, PositiveInt, ValidationError

from methods.arrays import Indices, Vector
from methods.data.calendar import Seasons, share_of_year, step_times, wall_clock
from methods.data.matching import points_to_match
from methods.data.periods import Periods, cut_periods
from methods.distances.costs import Costs
from methods.distances.wasserstein import plan_for
from methods.errors import InputError, SelectionWarning
from methods.method import Options
from methods.pipeline import select
from methods.registry import DEFAULT_METHOD
from methods.rows import Rows
from methods.selection import Selection, Status

FORMAT = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodSelection(Selection):
    """`labels` are the chosen periods' starts, and `indices` their positions in `assignment`.

    Times have no zone: they are on the data's own clock, or in UTC if `utc` is set. With seasons,
    `probabilities` sum to 1 within each.
    """

    steps: int
    step_hours: float
    utc: bool
    seasons: list[str] | None
    """The season of each chosen period."""
    season_months: dict[str, tuple[int, ...]]
    assignment: "pd.Series[Any]"
    """By the start of every whole period, the start of the scenario that stands for it."""
    notes: list[str]
    """What was left out of the data."""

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

    def apply(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of `table` in the chosen periods, a line per time step, values untouched.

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
        own = {name: getattr(self, name) for name in _Saved.model_fields if hasattr(self, name)}
        own |= {
            "assignment": self.assignment.to_dict(),
            "probabilities": self.probabilities.tolist(),
        }
        return _Saved(**own, format=FORMAT).model_dump_json(indent=1)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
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
            "assignment": as_assignment(starts, scenarios),
        }
        return cls(**fields)


def as_assignment(starts: Any, scenarios: Any) -> "pd.Series[Any]":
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
    method: str = DEFAULT_METHOD,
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
        **options: Those of `select`, among them `aggregate` and `include`.
    """
    periods = cut_periods(data, period, seasons=seasons, utc=utc, weights=weights)
    return select_among(periods, size, method, options)


def select_among(
    periods: Periods, size: int | None, method: str, options: dict[str, Any]
) -> PeriodSelection:
    for note in periods.notes:
        warnings.warn(note, SelectionWarning, stacklevel=3)
    rows = periods.rows
    chosen = select(rows, size, method, **options)
    matching = Options(
        **{k: v for k, v in options.items() if k in Options.model_fields and v is not None}
    )
    starts, probabilities, names = pd.DatetimeIndex(rows.labels), chosen.probabilities, None
    if rows.seasons is not None:
        codes = rows.seasons[chosen.indices]
        probabilities = probabilities / np.bincount(codes, probabilities)[codes]
        names = [list(periods.seasons)[code] for code in codes]
    return PeriodSelection(
        **vars(replace(chosen, probabilities=probabilities)),
        steps=rows.values.shape[1],
        step_hours=rows.step_hours,
        utc=periods.utc,
        seasons=names,
        season_months=periods.seasons,
        assignment=as_assignment(starts, starts[_assign(rows, chosen, matching)]),
        notes=periods.notes,
    )


def _assign(rows: Rows, chosen: Selection, matching: Options) -> Indices:
    """Where most of each period's weight goes, so that counts agree with the probabilities."""
    points, _ = points_to_match(rows, matching, scale_free=True)
    costs, standing = Costs(points, 1).of(chosen.indices), np.empty(len(rows), dtype=np.int64)
    for members in rows.by_season():
        own = np.flatnonzero(np.isin(chosen.indices, members))
        local, scenarios = costs[np.ix_(own, members)], chosen.indices[own]
        at = np.searchsorted(members, scenarios)
        plan = plan_for(local, rows.weights[members], at, chosen.probabilities[own])
        cells, order = local.argmin(axis=0), np.argsort(plan.amounts, kind="stable")
        cells[plan.rows[order]] = plan.cells[order]
        standing[members] = scenarios[cells]
    standing[chosen.indices] = chosen.indices
    return standing
