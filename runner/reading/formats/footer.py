"""Tell the last rows of values from the totals and notes below them."""

import re

from runner.reading.formats.grid import Grid
from runner.reading.spelling import Mask, Positions, is_value, is_word

_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|totalt|sum|summe|gesamt):?")
_STATISTIC = re.compile(r"(?i)(total|sum|average|avg|mean|median|min|max|std).{0,20}")


def without_footer(grid: Grid, valued: Mask, body: Positions) -> Positions:
    if not len(body):
        return body
    starts_with_value = is_value(grid.row(body[0])[0])
    end = len(body)
    for place in range(len(body) - 1, max(0, len(body) - 200), -1):
        row = body[place]
        first = next(cell for cell in grid.row(row) if cell)
        if not is_word(first):
            break
        is_apart = row - body[place - 1] > 1
        # Before empty cells, a sentence is a footer, but a word is a row that lacks its values.
        cells = grid.extents if " " in first else grid.widths
        is_short = cells[row] < grid.extents[body[0]]
        is_prose = not valued[row] or (starts_with_value and not re.match(r"\W?\d", first))
        is_total = _TOTAL.fullmatch(first) or (starts_with_value and _STATISTIC.fullmatch(first))
        if is_total or first == "```" or (is_prose and (is_apart or is_short)):
            if end == place + 1 or is_apart:
                end = place
        elif not is_prose:
            break
    return body[:end]
