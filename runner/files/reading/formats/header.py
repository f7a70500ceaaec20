"""Find the rows of column names, and make one name per column of them."""

import re
from itertools import accumulate, pairwise

import numpy as np

from runner.files.reading.formats.grid import Grid
from runner.files.reading.spelling import (
    LABEL_HEADING,
    TIME,
    TIME_HEADING,
    Mask,
    Positions,
    is_value,
    is_word,
)

_MOST_ROWS_SEARCHED = 200


def find_header(grid: Grid, valued: Mask, block: Positions) -> tuple[Positions, int]:
    """The header's rows, if any, and the row at which the values start.

    The header is sought upwards from the first flawless row of values, and all that follows it
    counts as values. A bad cell near the top is thus reported, and not taken for a name.
    """
    rows = block[valued[block]]
    extent = np.median(grid.extents[rows[len(rows) // 2 :]]).astype(int)
    first = _first_flawless(grid, rows[grid.extents[rows] >= extent])
    above = block[block < first]
    wide = above[(grid.extents[above] >= extent) & (grid.filled[above] >= (extent + 1) // 2)]
    wordy = wide[~valued[wide]]
    if len(wordy):
        header = _with_neighbours(grid, valued, wordy[-1])
        return header, header[-1] + 1
    start = without_preamble(grid, rows)[0]
    for row in [*wide[:_MOST_ROWS_SEARCHED], first]:
        is_preamble = len(above) > 1 and row < start - 1 and grid.extents[row] != extent
        if not is_preamble and _is_header_with_numbers(grid.row(row), is_flawless=row == first):
            return np.array([row]), row + 1
    # Names that are too few or commented out, as NumPy writes them.
    row = rows[0] - 1
    if row >= 0 and not valued[row] and grid.filled[row] >= min(2, extent):
        return np.array([row]), row + 1
    return block[:0], start


def without_preamble(grid: Grid, rows: Positions) -> Positions:
    """The rows from the first that is as wide as a usual one, and starts as that does."""
    for usual in rows[3 * len(rows) // 4 :][:1]:
        for place, row in enumerate(rows[:_MOST_ROWS_SEARCHED]):
            is_title = is_word(grid.row(row)[0]) and not is_word(grid.row(usual)[0])
            if grid.widths[row] >= grid.extents[usual] and not is_title:
                return rows[place:]
    return rows


def _first_flawless(grid: Grid, rows: Positions) -> int:
    """The first row that has no word in a column where most rows have a value."""
    top = grid.rows(rows[: max(10, min(_MOST_ROWS_SEARCHED, 5000 // len(grid.columns)))])
    columns = zip(*top[len(top) // 2 :], strict=True)
    numeric = [n for n, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) > len(cells)]
    flawless = (n for n, row in enumerate(top) if not any(is_word(row[each]) for each in numeric))
    return rows[next(flawless, 0)]


def _with_neighbours(grid: Grid, valued: Mask, row: int) -> Positions:
    def has_names(other: int) -> bool:
        fits = not grid.is_delimited or grid.widths[other] == grid.widths[row]
        is_comment = grid.columns[0][int(other)].as_py().startswith("# ")
        return bool(fits and grid.extents[other] > 1 and not valued[other] and not is_comment)

    top, below = row, row + 1
    while top > max(0, row - 5) and has_names(top - 1):
        top -= 1
    while below < row + 5 and (has_names(below) or _has_units(grid, row, below)):
        below += 1
    # pandas puts the heading of the labels on a line of its own.
    names_labels = not valued[below] and grid.extents[below] == 1 and below - top > 1
    return np.arange(top, below + names_labels)


def _has_units(grid: Grid, names: int, row: int) -> bool:
    """Whether `row` gives the units of the columns named in row `names`.

    A dash among units looks like a missing value, but its row has no time.
    """
    if row + 1 >= len(grid.lines) or not grid.filled[row]:
        return False
    cells, below = grid.row(row), grid.row(row + 1)
    times = [n for n, cell in enumerate(below) if re.fullmatch(TIME, cell)]
    times += [0] if TIME_HEADING.fullmatch(grid.row(names)[0]) else []
    return bool(times) and not any(cells[times[0] : times[0] + 1]) and not any(map(is_value, cells))


def _is_header_with_numbers(cells: list[str], is_flawless: bool) -> bool:
    if not is_flawless:
        return not is_value(cells[0])
    if len(cells) > 1 and LABEL_HEADING.fullmatch(cells[0]):
        return True
    years = [int(cell) for cell in cells[1:] if re.fullmatch(r"(19|20)\d\d", cell)]
    in_order = all(after == before + 1 for before, after in pairwise(years))
    return is_word(cells[0]) and len(years) == len(cells) - 1 > 1 and in_order


def column_names(header: list[list[str]], width: int) -> list[str]:
    """Return a name per column from the header's rows.

    The row that tells all columns apart gives them. If none does, rows are joined: `Close AAA`.
    """
    rows = [[cell.replace("\n", " ") for cell in row] + [""] * (width - len(row)) for row in header]
    if not rows:
        return [f"column {n + 1}" for n in range(width)]
    rows[0][0] = rows[0][0].removeprefix("# ")
    if len(rows) == 1:
        return rows[0]
    used = [n for n in range(1, width) if any(row[n] for row in rows)]
    distinct = [row for row in rows if len({row[n] for n in used} - {""}) == len(used)]
    if distinct:
        names = max(distinct, key=lambda row: (any(map(TIME_HEADING.fullmatch, row)), bool(row[0])))
    else:
        # A merged cell has its text in its first column only.
        groups = [[row[0], *accumulate(row[1:], _or_previous)] for row in rows[:-1]]
        names = [" ".join(filter(None, parts)) for parts in zip(*groups, rows[-1], strict=True)]
    heading = next((row[0] for row in rows if TIME_HEADING.fullmatch(row[0])), names[0])
    return [heading, *names[1:]]


def _or_previous(previous: str, cell: str) -> str:
    return cell or previous
