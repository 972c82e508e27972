"""Layouts and spellings of times that common downloads and spreadsheets have."""

import numpy as np
import pandas as pd
import pytest

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.read import read_table
from jaxfilter.app.tasks.volatility.closures import on_trading_days

MONTHS = pd.date_range("2018-01-01", periods=60, freq="MS")
QUARTERS = pd.date_range("2005-01-01", periods=60, freq="QS")
WEEKS = pd.date_range("2020-06-01", periods=60, freq="7D")
HOURS = pd.date_range("2023-03-06", periods=240, freq="h")
YEAR_OF_DAYS = pd.date_range("2023-01-01", "2023-12-31")
SPRING = pd.date_range("1900-03-01", periods=60)
WINTER = pd.date_range("1903-12-01", periods=100)


@pytest.fixture
def read(tmp_path):
    def read(lines, columns=None, regular=True, **options):
        path = tmp_path / "data.csv"
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        return read_table(path, columns, ReadOptions(**options), regular=regular)

    return read


def numbered(header, times):
    return [f"{header},y", *(f"{time},{row}.5" for row, time in enumerate(times))]


def assert_counts_up(table, times):
    assert list(table.frame.index) == list(times)
    assert list(table.frame["y"]) == list(np.arange(len(times)) + 0.5)


@pytest.mark.parametrize(
    ("header", "spelling", "times", "season"),
    [
        ("date", "{0:%b %d}", SPRING, 7),
        ("date", "{0.day}-{0:%b}", WINTER, 7),
        ("date", "{0:%y/%m/%d}", YEAR_OF_DAYS[59:87], 7),
        ("date", "{0:%y/%m/%d}", YEAR_OF_DAYS, 7),
        ("date", "{0:%d/%m/%y}", YEAR_OF_DAYS[59:87], 7),
        ("date", "{0:%d/%m/%y}", MONTHS[24:36] + pd.Timedelta(days=14), 12),
        ("date", "{0:%b-%y}", MONTHS, 12),
        ("date", "{0:%b %y}", MONTHS[:12], 12),
        ("date", "{0:%b-%y}", pd.date_range("2001-06", periods=20, freq="YS-JUN"), None),
        ("date", "{0:%y-%b}", MONTHS, 12),
        ("Date", "{0:%Y.%m}", MONTHS, 12),
        ("Date", "{0.year}.{0.quarter}", QUARTERS, 4),
        ("Date", "{0.month}/{0.day}/{0.year}", MONTHS, 12),
        ("Date", "{0.day}/{0.month}/{0.year}", MONTHS, 12),
        ("Quarter", "{0.quarter}Q{0:%y}", QUARTERS, 4),
        ("week", "{0:%G%V}", WEEKS, 365.25 / 7),
        ("year,week", "{0:%G,%V}", WEEKS, 365.25 / 7),
        ("updated,geo,TIME_PERIOD", "15/03/24 23:00:00,AT,{0:%Y-%m}", MONTHS, 12),
        ("date,hour", "{0:%Y-%m-%d},{0.hour}", HOURS[:120], 24),
        ("series_id,year,period", "LNS1  ,{0:%Y},M{0:%m}", MONTHS, 12),
        ("year,period", "{0:%Y},Q0{0.quarter}", QUARTERS, 4),
        ("ds", "{}", HOURS[(HOURS.hour >= 8) & (HOURS.hour < 18)], 10),
        ("ds", "{0:%Y-%m-%d}", pd.date_range("2016-01-01", periods=48, freq="SMS"), 24),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spellings_of_times(read, header, spelling, times, season):
    table = read(numbered(header, map(spelling.format, times)))
    assert_counts_up(table, times)
    assert (list(table.frame), table.season) == (["y"], season)


def test_quarters_newest_first(read):
    header, *rows = numbered("Quarter", (f"{time.quarter}Q{time.year}" for time in QUARTERS))
    assert_counts_up(read([header, *rows[::-1]]), QUARTERS)


@pytest.mark.parametrize("spelling", ["{0}-{1:02}", "{0}/{2}", "FY{0}"])
def test_fiscal_years(read, spelling):
    years = range(2000, 2012)
    table = read(numbered("year", (spelling.format(y, (y + 1) % 100, y + 1) for y in years)))
    assert_counts_up(table, years)
    assert "fiscal years" in table.notes[0]


def test_a_week_53_that_only_the_us_calendar_has(read):
    table = read(numbered("year,week", ["2014,52", "2014,53", "2015,1"]))
    assert_counts_up(table, pd.date_range("2014-12-21", periods=3, freq="7D"))


def test_yearly_averages_among_months_are_skipped(read):
    lines = numbered("year,period", MONTHS.strftime("%Y,M%m"))
    assert_counts_up(read([*lines[:13], "2018,M13,6", *lines[13:]]), MONTHS)


@pytest.mark.parametrize(
    ("times", "date_format"),
    [(SPRING[:20], "%b %d"), (MONTHS[:12], "%m/%d/%Y")],
    ids=["days or years", "months or days"],
)
def test_two_even_readings_are_refused(read, times, date_format):
    lines = numbered("date", times.strftime(date_format))
    with pytest.raises(InputError, match=f"--date-format '{date_format}'"):
        read(lines)
    assert_counts_up(read(lines, date_format=date_format), times)


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("order", [1, -1])
def test_changes_of_clocks(read, zone, order):
    local = pd.date_range("2023-03-01", "2023-11-20", freq="h", tz=zone).tz_localize(None)
    header, *rows = numbered("ds", local)
    table = read([header, *rows[::order]])
    assert_counts_up(table, pd.date_range(end=local[-1], periods=len(local), freq="h"))
    assert "clocks went back" in table.notes[0]


def test_an_hour_twice_on_another_night_is_refused(read):
    with pytest.raises(InputError, match="same time"):
        read(numbered("ds", HOURS.insert(2, HOURS[2])))


def test_total_under_names_of_months(read):
    table = read([*numbered("Month", MONTHS[:24].month_name()), "Total,288"])
    assert_counts_up(table, range(1, 25))
    assert table.season == 12
    assert len(read(numbered("site", ["A", "Total", "A", "Total"])).frame) == 4
    assert len(read(numbered("rating", ["good", "poor", "average"])).frame) == 3


def test_codes_for_missing_get_a_note(read):
    lines = ["y", "400.1", "-99.99", "403.8", "404.0"]
    assert "--missing -99.99" in read(lines).notes[-1]
    assert read(lines, missing=["-99.99"]).frame["y"].isna().sum() == 1
    assert "--missing" not in str(read(["y", "700", "999", "250", "840"]).notes)


def test_flagged_values(read):
    table = read(["TIME\tAT", "2018-01\t113.6 p", "2018-02\t:", "2018-03\t: c", "2018-04\t2 be"])
    np.testing.assert_array_equal(table.frame["AT"], [113.6, np.nan, np.nan, 2])
    assert "flags" in table.notes[-1]


@pytest.mark.parametrize(
    ("tickers", "names"),
    [(["AAPL"], ["Close", "High"]), (["A", "B"], ["Close A", "Close B", "High A", "High B"])],
)
def test_three_header_rows(read, tickers, names):
    columns = pd.MultiIndex.from_product([["Close", "High"], tickers], names=["Price", "Ticker"])
    frame = read(pd.DataFrame(1.5, MONTHS.rename("Date"), columns).to_csv().splitlines()).frame
    assert (list(frame), frame.index.name, len(frame)) == (names, "Date", 60)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("region,1990,1991,1992|north,1,2,3|south,4,,6", [1990, 1991, 1992]),
        ("region,1990,1991,1992|,(t),(t),(t)|north,1,2,3|south,4,,6", [1990, 1991, 1992]),
        ("Year,1992,1991,1990,Total|north,3,2,1,6|south,6,,4,10", [1990, 1991, 1992]),
        (
            '"Source","Indicators",||"Updated","2024-06-28",||"Kind","Name","1990","1991","1992",'
            '|"GDP","north","1","2","3",|"GDP","south","4","","6",',
            [1990, 1991, 1992],
        ),
        (
            "geo\\TIME\t2018-01 \t2018-02 \t2018-03 |north\t1 \t2 p\t3 |south\t4 \t: \t6 ",
            MONTHS[:3],
        ),
    ],
)
def test_time_running_across(read, text, times):
    frame = read(text.split("|")).frame
    assert (list(frame), list(frame.index)) == (["north", "south"], list(times))
    np.testing.assert_array_equal(frame.T, [[1, 2, 3], [4, np.nan, 6]])
    assert list(read(text.split("|"), ["South"]).frame) == ["South"]


def test_years_are_only_names_where_time_runs_down(read):
    frame = read(["month,2019,2020,2021", "Jan,1,2,3", "Feb,4,5,6"]).frame
    assert frame.to_dict("list") == {"2019": [1, 4], "2020": [2, 5], "2021": [3, 6]}


def test_returns_span_exchange_holidays(read):
    days = pd.bdate_range("2023-01-02", periods=60)
    holidays, suspension = [10, 24, 25], list(range(40, 50))
    prices = read(numbered("date", days.delete(holidays + suspension))).frame["y"]
    assert list(on_trading_days(prices).index) == list(days.delete(holidays))
    every_day = read(numbered("date", YEAR_OF_DAYS.delete(holidays))).frame["y"]
    assert len(on_trading_days(every_day)) == 365
