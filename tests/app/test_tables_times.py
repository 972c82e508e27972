"""Time columns, spellings of dates, absent rows and seasons."""

import numpy as np
import pandas as pd
import pytest

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.read import read_table


@pytest.fixture
def read(tmp_path):
    """Read a file that has the given times and a column x of 0.5, 1.5 and so on."""

    def read(times, header="date", regular=True, **options):
        times = times.split("|") if isinstance(times, str) else times
        rows = "".join(f"{time};{row}.5\n" for row, time in enumerate(times))
        path = tmp_path / "data.csv"
        path.write_text(f"{header};x\n{rows}", encoding="utf-8")
        return read_table(path, None, ReadOptions(**options), regular=regular)

    return read


@pytest.mark.parametrize(
    ("header", "times", "first", "second"),
    [
        ("when", "2020Q1|2020Q2", "2020-01-01", "2020-04-01"),
        ("when", "Q4 2020|Q1 2021", "2020-10-01", "2021-01-01"),
        ("when", "2020-01|2020-02", "2020-01-01", "2020-02-01"),
        ("when", "2020M09|2020M10", "2020-09-01", "2020-10-01"),
        ("when", "Jan 2020|February 2020", "2020-01-01", "2020-02-01"),
        ("when", "Dec-68|Jan-69", "1968-12-01", "1969-01-01"),
        ("when", "2020-W01|2020-W02", "2019-12-30", "2020-01-06"),
        ("when", "12/01/2024|13/01/2024", "2024-01-12", "2024-01-13"),
        ("when", "1/12/24|1/13/24", "2024-01-12", "2024-01-13"),
        ("when", "01.02.2024|01.03.2024", "2024-02-01", "2024-03-01"),
        ("when", "Mon, March 2nd, 2020|Tue, March 3rd, 2020", "2020-03-02", "2020-03-03"),
        ("when", "1/13/2024 11:00 PM|1/14/2024 12:00 AM", "2024-01-13 23:00", "2024-01-14"),
        ("when", "2020-03-08 00:00-05:00|2020-03-09 00:00-04:00", "2020-03-08", "2020-03-09"),
        ("when", "2020-10-25T02:00+02:00|2020-10-25T02:00+01:00", "2020-10-25", "2020-10-25 01:00"),
        ("date", "12.2020|01.2021", "2020-12-01", "2021-01-01"),
        ("date", "20200131|20200201", "2020-01-31", "2020-02-01"),
        ("month", "202012|202101", "2020-12-01", "2021-01-01"),
        ("date", "43831|43832", "2020-01-01", "2020-01-02"),
        ("timestamp", "1577836800|1577840400", "2020-01-01", "2020-01-01 01:00"),
        ("Year;Quarter", "2020;4|2021;Q1", "2020-10-01", "2021-01-01"),
        ("year;month", "2020;Dec|2021;1", "2020-12-01", "2021-01-01"),
        ("year;month;day;hour", "2020;1;2;23|2020;1;3;0", "2020-01-02 23:00", "2020-01-03"),
        ("date;time", "2020-01-01;00:00|2020-01-01;01:00", "2020-01-01", "2020-01-01 01:00"),
    ],
)
def test_date_spellings(read, header, times, first, second):
    frame = read(times, header).frame
    assert frame.to_dict() == {"x": {pd.Timestamp(first): 0.5, pd.Timestamp(second): 1.5}}


@pytest.mark.parametrize(
    ("date_format", "times", "first"),
    [
        ("%d/%m/%Y", "01/02/2024|01/03/2024", "2024-02-01"),
        ("%m/%d/%Y", "01/02/2024 06:00|01/03/2024 06:00", "2024-01-02 06:00"),
        ("%Y_%j %Hh", "2024_032 06h|2024_033 06h", "2024-02-01 06:00"),
    ],
)
def test_date_format(read, date_format, times, first):
    assert read(times, date_format=date_format).frame.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("frequency", "season"),
    [
        *[("YS", None), ("YE", None), ("QS", 4), ("QE", 4), ("MS", 12), ("ME", 12), ("6MS", 2)],
        *[("W", 365.25 / 7), ("4W", 365.25 / 28), ("D", 7), ("B", 5)],
        *[("h", 24), ("15min", 96), ("100ms", None)],
    ],
)
def test_absent_rows_season_and_future(read, frequency, season):
    dates = pd.date_range("2019-01-01", periods=33, freq=frequency)
    table = read(dates[:30].delete([4, 11, 12])[::-1])
    assert list(table.frame.index) == list(dates[:30])
    assert list(np.flatnonzero(table.frame["x"].isna())) == [4, 11, 12]
    assert list(table.frame["x"].dropna()) == list(np.arange(27)[::-1] + 0.5)
    assert table.season == season
    assert list(table.future(3)) == list(dates[30:])
    assert table.future(0).name == table.frame.index.name == "date"
    assert table.notes[0].startswith("Sorted") and table.notes[1].startswith("Inserted 3")


@pytest.mark.parametrize("frequency", ["BME", "BMS"])
def test_working_days_of_months_are_monthly(read, frequency):
    dates = pd.date_range("2019-01-01", periods=30, freq=frequency)
    table = read(dates.delete(7))
    assert table.season == 12
    assert list(table.frame.index.to_period("M")) == list(dates.to_period("M"))


def test_numbers_as_times(read):
    years = read("2000|2005|2015", "year")
    assert list(years.frame.index) == [2000, 2005, 2010, 2015]
    assert (years.season, list(years.future(2))) == (None, [2020, 2025])
    seconds = read("0.1|0.2|0.3|0.5", "t")
    np.testing.assert_allclose(seconds.frame.index, [0.1, 0.2, 0.3, 0.4, 0.5])
    np.testing.assert_allclose(seconds.future(1), [0.6])


def test_measurements_are_not_taken_for_times(read):
    assert list(read("20.5|19.1|22.3", "T").frame) == ["T", "x"]
    assert list(read("1|2|3", "sales").frame) == ["sales", "x"]
    assert list(read("1|2|3", "sales", time="sales").frame) == ["x"]


def test_row_order(read):
    table = read("2020-03-01|2020-01-01|2020-01-01", time="none")
    assert table.frame.to_dict() == {"x": {1: 0.5, 2: 1.5, 3: 2.5}}
    assert (table.frame.index.name, list(table.future(2))) == ("row", [4, 5])


def test_irregular_times_can_be_kept(read):
    table = read("7.5|0|2|2|4", "time", regular=False)
    assert list(table.frame.index) == [0, 2, 2, 4, 7.5]
    assert list(table.frame["x"]) == [1.5, 2.5, 3.5, 4.5, 0.5]
    assert (table.season, list(table.future(1))) == (None, [9.5])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ("01/01/2024|01/02/2024", {}, "Line 3.*'01/02/2024'.*--date-format '%d/%m/%Y'"),
        ("2024-02-28|2024-02-30", {}, "Line 3.*'2024-02-30'"),
        ("2024-01-01|today|2024-01-03", {}, "Line 3.*'today'"),
        ("2024-01-01 25:00|2024-01-02 01:00", {}, "Line 2.*time of day"),
        ("2024-01-01||2024-01-03", {}, "Line 3 has no time"),
        ("2024-01|2024-02|2024-01", {}, "Lines 2 and 4.*one row for each time.$"),
        ("2024-01-01|2024-01-08|2024-01-15|2024-01-19", {}, "irregular.*line 5.*--time none"),
        ("2024-01-01|2024-02-01|2024-03-01|2024-03-15|2024-04-01", {}, "irregular"),
        ("2024-01-01|2024-01-02|2204-01-03", {}, "absent rows.*2204-01-03"),
        ("1|2|1000000000000000", {}, "absent rows"),
        ("2024-01-01|2024-01-02", {"date_format": "%d/%m/%Y"}, "Line 2.*does not fit"),
        ("2024-01-01|2024-01-02", {"date_format": "%Q"}, "not a format"),
        ("2024-01-01|2024-01-02", {"time": "dat"}, "did you mean 'date'"),
        ("2024;12|2024;13", {"header": "year;month"}, "Line 3.*'13'"),
    ],
)
def test_bad_times_get_one_line(read, times, options, message):
    with pytest.raises(InputError, match=message):
        read(times, **options)


def test_future_stays_within_the_calendar(read):
    with pytest.raises(InputError, match="ask for fewer"):
        read("2020-01|2020-02").future(1_000_000)
