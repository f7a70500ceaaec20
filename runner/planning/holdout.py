"""Select on one span of time, and judge on a later one."""

from datetime import date

import numpy as np
import pandas as pd

from methods import InputError, Rows

Holdout = float | date | str


def split_in_time(rows: Rows, holdout: Holdout, gap: int) -> tuple[Rows, Rows]:
    """`holdout` is the later span's first date, or its share. `gap` rows before it are left out."""
    first = _first_held_out(rows, holdout)
    if first - gap < 1 or first >= len(rows):
        raise InputError(
            f"holdout = {holdout} with gap = {gap} leaves no rows on one side. The data have "
            f"{len(rows):,} rows, from {rows.labels[0]} to {rows.labels[-1]}."
        )
    return _span(rows, 0, first - gap), _span(rows, first, len(rows))


def describe_spans(source: Rows, judge: Rows, gap: int) -> str:
    earlier, later = (
        f"{len(rows):,} rows from {rows.labels[0]} to {rows.labels[-1]}" for rows in (source, judge)
    )
    between = f", with {gap} rows left out between them" if gap else ""
    return f"Sets are selected from {earlier}, and judged on {later}{between}."


def _first_held_out(rows: Rows, holdout: Holdout) -> int:
    try:
        share = float(holdout)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        share = None
    if share is not None and 0 < share < 1:
        return round((1 - share) * len(rows))
    try:
        if share is not None:
            raise ValueError(holdout)
        start = pd.to_datetime(str(holdout), format="ISO8601")
    except ValueError:
        raise InputError(
            f'holdout must be a share such as 0.3 or a date such as 2019-01-01, not "{holdout}".'
        ) from None
    # Each row's own clock decides, whatever its offset.
    clocks = [str(label)[:19] for label in rows.labels]
    times = pd.to_datetime(clocks, format="ISO8601", errors="coerce")
    if times.hasnans:
        raise InputError("the rows have no dates, so holdout must be a share such as 0.3.")
    return int((times < start.tz_localize(None)).sum())


def _span(rows: Rows, start: int, stop: int) -> Rows:
    weights = rows.weights[start:stop]
    if not weights.any():
        raise InputError("holdout leaves only rows of weight 0 on one side.")
    return rows.take(np.arange(start, stop), weights / weights.sum())
