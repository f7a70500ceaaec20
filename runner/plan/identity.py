"""Names for jobs and data: hashes of what decides a result, and of nothing cosmetic."""

import hashlib
import json
from typing import Any

from methods import Rows

ID_LENGTH = 20


def identify(*parts: Any) -> str:
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:ID_LENGTH]


def identify_rows(rows: Rows) -> str:
    """The rows' labels are cosmetic. The columns' names are not: options and models use them."""
    arrays = [hashlib.sha256(array.data).hexdigest() for array in (rows.values, rows.weights)]
    if rows.values.ndim == 2:
        return identify(rows.values.shape, rows.columns, arrays)
    seasons = None if rows.seasons is None else rows.seasons.tolist()
    periods = rows.step_hours, seasons, [f"{mean:.12g}" for mean in rows.means]
    return identify(rows.values.shape, rows.columns, arrays, periods)
