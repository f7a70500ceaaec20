"""Random tables in random dialects, and damaged files."""

import csv
import gzip
import io
from contextlib import suppress

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from methods import InputError

NAMES = ["a", "Süd", "wind speed", "x,y", "p;q", '5" pipe', "=1+1", "<script>", "$x$", "../a"]
DATES = {
    "%Y-%m-%d": None,
    "%Y/%m/%d %H:%M": None,
    "%Y%m%d": None,
    "%d %b %Y": None,
    "%B %d, %Y": None,
    "%d.%m.%Y %H:%M:%S": "day-first",
    "%m/%d/%Y %I:%M %p": "month-first",
}
ABOVE = ["", "Export, March\n\n", '# {"a": 1, "b": "x"}\n', "Source: us\nLatitude,55.5\n\n"]
BELOW = ["", "\n\n", "\nAll rights reserved, 2024\n"]


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    days = draw(st.lists(st.integers(0, 9000), min_size=2, max_size=8, unique=True))
    row = st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * len(names))
    index = pd.Timestamp("2000-01-01") + pd.to_timedelta(sorted(days), "D")
    return pd.DataFrame([draw(row) for _ in days], index, names)


@settings(max_examples=150)
@given(table=tables(), data=st.data())
def test_a_table_in_any_dialect_is_read_back_exactly(read, table, data):
    def one(choices):
        return data.draw(st.sampled_from(list(choices)))

    date, grouped, marks = one(DATES), one(["", ","]), one([",.", ".,", " ,", "'."])
    rows = [
        [f"{time:{date}}", *(format(x, grouped).translate(str.maketrans(",.", marks)) for x in row)]
        for time, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=one(",;\t|"), quoting=one([0, 1]), lineterminator="\n")
    writer.writerows([["Date", *table], *rows[:: one([1, -1])]])
    content = (one(ABOVE) + text.getvalue() + one(BELOW)).replace("\n", one(["\n", "\r\n", "\r"]))
    content = one([bytes, gzip.compress])(content.encode(one(["utf-8-sig", "utf-16", "cp1252"])))
    frame = read(content, date_order=DATES[date], decimal=marks[1]).frame
    assert list(frame.index) == list(table.index)
    assert frame.to_dict("list") == table.to_dict("list")


PIECES = [*',;\t\n\n"#-.: %\0é', "a", "date", "1", "2.5", "NA", "2024-01-13", "01:00", "Z", "\n1,2"]


@settings(max_examples=200)
@given(
    pieces=st.lists(st.sampled_from(PIECES), max_size=25), start=st.sampled_from(["", "date,a\n"])
)
def test_any_text_gives_finite_numbers_or_a_message(read, pieces, start):
    with suppress(InputError):
        table = read(start + "".join(pieces))
        assert table.frame.size
        assert table.frame.notna().all(axis=None)
        assert "\n" not in table.summary
