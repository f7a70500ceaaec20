"""Find the load and the capacity factors in the data, for the problems of power systems."""

from fnmatch import fnmatchcase
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field

from methods import InputError, Rows
from methods.arrays import Matrix
from methods.errors import unknown

RENEWABLES = "solar", "wind_onshore", "wind_offshore"

_Factors = Annotated[str, Field(description="The column of its capacity factors; empty for none.")]


class PowerColumns(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """The parameters that name columns. `load` may be a wildcard, whose columns are summed."""

    load: str = Field("load", description="The column of the load.")
    solar: _Factors = "solar"
    wind_onshore: _Factors = "wind_onshore"
    wind_offshore: _Factors = "wind_offshore"

    def check_columns(self, rows: Rows, problem: str) -> None:
        """Raise `InputError` unless `rows` are periods with these columns."""
        if not rows.has_periods:
            raise InputError(f'the {problem} problem needs periods, such as `period="day"`.')
        if not rows.means[self._loads(rows)].sum() > 0:
            raise InputError(f'column "{self.load}" must have a positive mean.')
        for role in RENEWABLES:
            values = self._factors(rows, role)
            if not -1e-6 <= values.min() <= values.max() <= 1.01:
                raise InputError(
                    f'column "{getattr(self, role)}" runs from {values.min():g} to '
                    f"{values.max():g}, but the {problem} problem needs capacity factors from 0 "
                    "to 1."
                )

    def relative_load(self, rows: Rows) -> Matrix:
        """The load over its mean in the history, as (periods, steps)."""
        loads = self._loads(rows)
        return rows.values[..., loads].sum(axis=-1) / rows.means[loads].sum()

    def capacity_factors(self, rows: Rows) -> Matrix:
        """The capacity factors as (periods, steps, renewables)."""
        return np.stack([self._factors(rows, role) for role in RENEWABLES], -1)

    def _loads(self, rows: Rows) -> list[int]:
        if self.load in rows.columns:
            return [rows.columns.index(self.load)]
        if loads := [n for n, name in enumerate(rows.columns) if fnmatchcase(name, self.load)]:
            return loads
        raise InputError(
            f'{unknown("column", self.load, rows.columns)} Name yours with `load="COLUMN"`, or '
            "several to be summed with a * in the name."
        )

    def _factors(self, rows: Rows, role: str) -> Matrix:
        if (name := getattr(self, role)) in rows.columns:
            return rows.values[..., rows.columns.index(name)]
        is_all_load = self.load not in rows.columns and len(self._loads(rows)) == len(rows.columns)
        if not name or (name == role and is_all_load):
            return 0 * rows.values[..., 0]
        raise InputError(
            f'{unknown("column", name, rows.columns)} Name yours with `{role}="COLUMN"`, or do '
            f'without by `{role}=""`.'
        )
