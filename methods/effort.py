"""How long a method will take on many rows, so that a call of hours says so at once."""

from methods.errors import warn
from methods.method import AnyMethod
from methods.options import Options
from methods.search.approximating import sample_size

_SECONDS_A_NUMBER, _OVERHEAD = 2e-10, 8  # of one cost, on one core; and as so many more columns
_LONG, _VERY_LONG = 3, 900  # seconds


def is_very_long(method: AnyMethod, options: Options, rows: int, columns: int, size: int) -> bool:
    """Whether choosing among all the rows would take over a quarter of an hour."""
    return _seconds(method, options, rows, columns, size) > _VERY_LONG


def _seconds(method: AnyMethod, options: Options, rows: int, columns: int, size: int) -> float:
    pairs = method.passes(size, options) * float(rows) ** 2
    return pairs * (columns + _OVERHEAD) * _SECONDS_A_NUMBER


def is_long(method: AnyMethod, options: Options, rows: int, columns: int, size: int) -> bool:
    """Whether choosing takes long enough to show progress. If it takes very long, warn too."""
    if options.approximate:
        return rows > sample_size(size, method.passes(size, options))
    seconds = _seconds(method, options, rows, columns, size)
    if seconds > _VERY_LONG:
        hours = seconds / 3600
        time = f"{float(f'{hours:.2g}'):,g} hours" if hours > 1.5 else f"{seconds / 60:.0f} minutes"
        warn(
            f"{method.name} compares all pairs of the {rows:,} rows, which takes roughly {time} of "
            "processor time. Pass `approximate=True` to choose among a sample in seconds."
        )
    return seconds > _LONG
