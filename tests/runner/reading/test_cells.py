"""Numbers and times as they are written."""

import pandas as pd
import pytest

from methods import InputError


def lines(header, cells, after=""):
    return header + "\n" + "".join(f"{cell}{after}\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "2.831"], [1234.5, 2831]),
        (["1\u00a0234,5", "0,125"], [1234.5, 0.125]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["(2.5)", "2.5-", "−2.5", "-$2.5", "+2.5 €"], [-2.5, -2.5, -2.5, -2.5, 2.5]),
        (["4.35M", "1.1K", "2B"], [4350000, 1100, 2e9]),
        (["1.49%", "0"], [1.49, 0]),
        (["0.30000000000000004", "5e-324"], [0.1 + 0.2, 5e-324]),
    ],
)
def test_numbers_are_read_exactly(read, cells, values):
    assert list(read(lines("a;b", cells, ";1")).frame["a"]) == values


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.234", "987"], "`decimal="),
        (["1,234", "987"], "`decimal="),
        (["1.5", "2.5", "3,5"], 'line 4, column "a": "3,5" does not fit'),
        (["1", "n.a.."], '"n.a.." is not a number'),
        (["1", "(2"], "is not a number"),
        (["5%", "0.05"], "lacks the %"),
        (["1", ""], 'line 3, column "a": the value is missing.*`incomplete="drop"`'),
        (["1", "inf"], "infinite"),
    ],
)
def test_a_doubtful_number_is_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(lines("a;b", cells, ";1"))


def test_a_mark_that_the_preamble_mentions_must_be_settled(read):
    text = "Gaps are -99.99.\n\na\n1\n-99.990\n"
    with pytest.raises(InputError, match=r"`missing_value=-99\.99`"):
        read(text)
    assert list(read(text, missing_value=-99.99, incomplete="drop").frame["a"]) == [1]
    assert list(read(text, missing_value="none").frame["a"]) == [1, -99.99]


@pytest.mark.parametrize(
    ("header", "cell", "time"),
    [
        ("t", "13/01/24", "2024-01-13T00:00:00"),
        ("t", "1/13/2024 12:30 AM", "2024-01-13T00:30:00"),
        ("t", "13-Okt-99", "1999-10-13T00:00:00"),
        ("t", "Mar 2024", "2024-03-01T00:00:00"),
        ("t", "2024Q2", "2024-04-01T00:00:00"),
        ("t", "2024M02", "2024-02-01T00:00:00"),
        ("t", "2024-W02", "2024-01-08T00:00:00"),
        ("t", "20240113:0010", "2024-01-13T00:10:00"),
        ("t", "2024-01-13 24:00", "2024-01-14T00:00:00"),
        ("t", "2024-01-13T01:00:00.5Z", "2024-01-13T01:00:00.500000+00:00"),
        ("t", "2024-01-13 01:00-0330", "2024-01-13T01:00:00-03:30"),
        ("t", "2024-01-13 01:00 - 02:00", "2024-01-13T01:00:00"),
        ("t", "2024-01-13T01:00Z/2024-01-13T02:00Z", "2024-01-13T01:00:00+00:00"),
        ("Time (CET/CEST)", "13.07.2024 01:00 - 13.07.2024 02:00", "2024-07-13T01:00:00+02:00"),
        ("", "202402", "2024-02-01T00:00:00"),
        ("time", "2024011305", "2024-01-13T05:00:00"),
        ("date", "45304", "2024-01-13T00:00:00"),
        ("timestamp", "1600000000", "2020-09-13T12:26:40"),
        ("timestamp", "1705104000", "2024-01-13T00:00:00"),
        ("Datum;Anfang;Ende", "13.01.2024;05:00;06:00", "2024-01-13T05:00:00"),
        ("t", "Saturday, January 13th, 2024", "2024-01-13T00:00:00"),
        ("t", "Sat, 13 Jan 2024 05:00:00 GMT", "2024-01-13T05:00:00+00:00"),
        ("t", "Sa 13.01.2024", "2024-01-13T00:00:00"),
        ("t", "13 juil. 2024", "2024-07-13T00:00:00"),
        ("t", "2024年1月13日", "2024-01-13T00:00:00"),
        ("t", "Q3 2024", "2024-07-01T00:00:00"),
        ("MESS_DATUM", "2024011305", "2024-01-13T05:00:00"),
        ("open_time;close_time", "1705104000000;1705107599999", "2024-01-13T00:00:00"),
        ("<DATE>;<TIME>", "20240113;000000", "2024-01-13T00:00:00"),
        ("Jahr;Monat;Tag;Stunde", "2024;1;13;5", "2024-01-13T05:00:00"),
        ("YEAR;MO;DY;HR", "2024;1;13;5", "2024-01-13T05:00:00"),
        ("YEAR;DOY", "2024;61", "2024-03-01T00:00:00"),
        ("year;month;day;hour", "2024;1;13;5", "2024-01-13T05:00:00"),
    ],
)
def test_times_are_read(read, header, cell, time):
    frame = read(f"{header};a\n{cell};1\n").frame
    assert (frame.index[0].isoformat(), list(frame)) == (time, ["a"])


@pytest.mark.parametrize("first", [0, 1])
def test_hours_may_be_counted_from_zero_or_one(read, first):
    cells = [f"2024-01-13,{first + hour}" for hour in range(24)]
    assert list(read(lines("date,hour,a", cells, ",1")).frame.index.hour) == list(range(24))


@pytest.mark.parametrize(
    ("header", "cells", "step"),
    [
        ("date,HH", [f"20240113,{n + 1}" for n in range(24)], "h"),
        ("date,time", [f"20240113,{n:02}00" for n in range(24)], "h"),
        (
            "date,Hours",
            [f"2024-01-13,{n:02}\u00a0-\u00a0{(n + 1) % 24:02}" for n in range(24)],
            "h",
        ),
        ("Hour Ending", [f"01/13/2024 {n + 1:02}:00" for n in range(24)], "h"),
        ("date,SETTLEMENT_PERIOD", [f"2024-01-13,{n + 1}" for n in range(48)], "30min"),
        ("date,interval", [f"2024-01-13,{n + 1}" for n in range(96)], "15min"),
    ],
)
def test_the_steps_of_a_day_are_dated_at_their_starts(read, header, cells, step):
    frame = read(lines(f"{header},a", cells, ",1.5")).frame
    assert list(frame.index) == list(pd.date_range("2024-01-13", periods=len(cells), freq=step))
    assert list(frame) == ["a"]


def test_a_25th_hour_stays_in_its_day(read):
    table = read(lines("date,hour,a", [f"2023-10-29,{n + 1},{n}.5" for n in range(25)]))
    assert (set(table.frame.index.day), table.frame["a"].is_monotonic_increasing) == ({29}, True)
    assert "25th hour" in table.summary


def test_prices_need_dates_that_are_understood(read):
    text = "Month,a\nFeb-24,2\nJan-24,1\n"
    with pytest.raises(InputError, match="order of the rows is unknown"):
        read(text, prices=True)
    assert list(read(text, prices=True, time_column="Month").frame["a"]) == [-0.5]


def test_day_and_month_are_told_apart_only_by_evidence(read):
    monthly = lines("t,a", ["01/02/2024", "01/03/2024"], ",1")
    with pytest.raises(InputError, match='`date_order="day-first"`'):
        read(monthly)
    assert list(read(monthly, date_order="day-first").frame.index.month) == [2, 3]
    hourly = lines("t,a", ["01/02/2024 23:00", "01/03/2024 00:00"], ",1")
    assert list(read(hourly).frame.index.day) == [2, 3]


@pytest.mark.parametrize("cell", ["2024-02-30", "2024-01-123", "2024-01-15 25:00", "", "soon"])
def test_a_bad_time_is_named(read, cell):
    with pytest.raises(InputError, match='line 3, column "t"'):
        read(lines("t,a", ["2024-01-13", cell, "2024-01-14"], ",1"))


def test_a_year_in_its_own_column_needs_its_century(read):
    with pytest.raises(InputError, match='line 2, column "year"'):
        read("year,month,day,a\n24,1,13,1.5\n")


AUTUMN = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_a_repeated_hour_keeps_its_order(read, zone, step):
    text = lines("t,a", [f"2023-10-29 {each},{n}" for n, each in enumerate(AUTUMN)][::step])
    frame = read(text, text, time_zone=zone).frame
    assert list(frame["a/a"]) == list(frame["b/a"]) == list(range(6))
    assert list(frame.index.strftime("%H:%M")) == AUTUMN


def test_a_skipped_hour_may_only_be_empty(read):
    text = "t,a\n2023-03-26 01:00,1\n2023-03-26 02:00,{}\n2023-03-26 03:00,3\n"
    assert list(read(text.format(""), time_zone="Europe/Oslo").frame["a"]) == [1, 3]
    with pytest.raises(InputError, match=r"line 3.*skip this time"):
        read(text.format(2), time_zone="Europe/Oslo")


def test_changing_offsets_keep_the_wall_clock_unless_a_zone_is_given(read):
    cells = ["2023-10-29 02:00:00+02:00", "2023-10-29 02:00:00+01:00"]
    assert list(map(str, read(lines("t,a", cells, ",1")).frame.index)) == cells
    assert list(read(lines("t,a", cells, ",1"), time_zone="UTC").frame.index.hour) == [0, 1]


def test_a_column_that_is_almost_empty_is_kept(read):
    cells = [f"{2000 + n}/01/13,1,{'2K' * (n == 40)}" for n in range(50)]
    assert read(lines("Date,a,b", cells), keep_gaps=True).frame["b"].sum() == 2000


def test_hours_still_to_come_are_missing_values_not_a_footer(read):
    text = "Datum;a;b\n13.01.2024;1;2\n14.01.2024;-;-\n15.01.2024;-;-\n"
    assert "dropped 2 of 3 rows" in read(text, incomplete="drop").summary
