"""How much the reader takes on."""

from methods import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "rows": 10_000_000,
    "columns": 20_000,
    "cells": 200_000_000,
    "characters in a line": 4_000_000,
}


class TooLargeError(InputError):
    pass


def check_limit(source: object, unit: str, count: int) -> None:
    if count > LIMITS[unit]:
        raise TooLargeError(
            f"{source} has more than {LIMITS[unit]:,} {unit}, which is the limit. "
            "Save the part that you need as a smaller file."
        )


def check_shape(source: object, rows: int, columns: int) -> None:
    check_limit(source, "rows", rows)
    check_limit(source, "columns", columns)
    check_limit(source, "cells", rows * columns)
