"""Formats, encodings, layouts and numbers."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import limits
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.read import read_table

CLEAN = "date,débit\n2020-01-01,1.5\n2020-02-01,\n2020-03-01,-1234.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {"débit": [1.5, np.nan, -1234.25]},
    pd.DatetimeIndex(["2020-01-01", "2020-02-01", "2020-03-01"], name="date").as_unit("us"),
)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, ReadOptions(**options))

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", "|", ";", ", ")),
        *(CLEAN.replace(",\n", f",{word}\n") for word in ("NA", "n/a", "NaN", "#N/A", ".", "-")),
        *(
            CLEAN.replace("-1234.25", number)
            for number in ('"-1,234.25"', "−1234.25", "(1234.25)", "1234.25-", "-$1 234.25")
        ),
        CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS.replace("1234", "1.234"),
        "River report, 2020\n\n" + SEMICOLONS,
        "Station,1234\nExported,2021-08-20\n" + CLEAN,
        "# Source: gauge\nPlace,Values\n" + CLEAN,
        "# " + CLEAN,
        CLEAN.replace("débit\n", "débit\n,m3/s\n"),
        CLEAN.replace("débit\n", "débit\nday,litres\n"),
        CLEAN + "Total,-1232.75\nSource: gauge\n",
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_reads_as_the_clean_file(read, content):
    pd.testing.assert_frame_equal(read(content).frame, EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1.234\n2.5\n", {}, [1.234, 2.5]),
        ("year,x\n2000,1.234\n2001,2.345\n", {}, [1.234, 2.345]),
        ("x;y\n1.234;1,5\n2.345;2\n", {}, [1234, 2345]),
        ("x;y\n1.234;1\n2.345;2\n", {"decimal": ","}, [1234, 2345]),
        ("x;y\n1.234;1\n2.345;2\n", {"decimal": "."}, [1.234, 2.345]),
        ("x\n1,5\n2\n3,25\n", {"decimal": ","}, [1.5, 2, 3.25]),
        ("x\n5\n-999.0\nvoid\n", {"missing": ["-999", "VOID"]}, [5, np.nan, np.nan]),
        ("x\n5\n\n7\n\n", {}, [5, np.nan, 7]),
        ("x\nNA\n5\n7\n", {}, [np.nan, 5, 7]),
        ("x,y\n5,1\n,\n\n7,9\n", {}, [5, np.nan, 7]),
        ("site,x\nA,5\nB,7\nC,\n", {}, [5, 7, np.nan]),
        ("x\nTrue\nFalse\n", {}, [1, 0]),
        ("x\n0.30000000000000004\n+1E-300\n.5\n5.\n", {}, [0.1 + 0.2, 1e-300, 0.5, 5]),
        ("x:y\n5:1\n7:3\n", {"delimiter": ":"}, [5, 7]),
    ],
)
def test_numbers(read, content, options, expected):
    np.testing.assert_array_equal(read(content, **options).frame["x"], expected)


def test_file_without_a_header_keeps_its_first_row(read):
    assert read("4.5\n2\n7\n").frame["column1"].to_dict() == {1: 4.5, 2: 2, 3: 7}
    assert read("1871 5\n1872 6\n1873 4\n").frame["column2"].to_dict() == {
        1871: 5,
        1872: 6,
        1873: 4,
    }


def test_columns(read):
    content = "year,a,note,B,a\n2000,1,ok,2,3\n"
    table = read(content)
    assert list(table.frame) == ["a", "B", "a_5"]
    assert "'note'" in table.notes[-1]
    assert read(content, ["b", "a"]).frame.loc[2000].to_dict() == {"b": 2, "a": 1}
    assert list(read("date,1,2\n2020-01-01,5,6\n2020-01-02,7,8\n").frame) == ["1", "2"]
    assert list(read("год,x\n5,6\n".encode("cp1251"), encoding="cp1251").frame) == ["год", "x"]
    with pytest.raises(InputError, match="did you mean 'volume'"):
        read_table("nile", ["volme"])


def test_excel(read):
    dates = [datetime.datetime(2020, month, 1) for month in (1, 2, 3)]
    flow = [["Report"], [], ["date", "débit"], *zip(dates, [1.5, None, -1234.25], strict=True)]
    content = workbook(About=[["Nothing here"]], Flow=flow, Other=[["x"], [1.234], [2.345]])
    pd.testing.assert_frame_equal(read(content).frame, EXPECTED)
    for decimal in (None, ","):
        assert list(read(content, sheet="other", decimal=decimal).frame["x"]) == [1.234, 2.345]
    with pytest.raises(InputError, match="did you mean 'Flow'"):
        read(content, sheet="Flw")


@pytest.mark.parametrize(
    "frame",
    [
        EXPECTED,
        EXPECTED.reset_index(),
        EXPECTED.to_period("M"),
        EXPECTED.tz_localize("Europe/Paris"),
        EXPECTED.reset_index().assign(date=EXPECTED.index.date).set_axis([3, 8, 9]),
        EXPECTED.reset_index().astype({"date": str, "débit": "Float32"}),
    ],
)
def test_parquet(read, frame):
    pd.testing.assert_frame_equal(read(frame.to_parquet()).frame, EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n \n", {}, "is empty"),
        ("date,x\n", {}, "no rows"),
        ("region,1990,1991,1992\n", {}, "no rows"),
        ("a,2020-01,2020-02,2020-02\nx,1,2,3\n", {}, "'2020-02' twice"),
        ("a,b\nc,d\n", {}, "No column holds numbers"),
        (bytes(range(256)), {}, "binary"),
        (b"PK\x03\x04broken", {}, "Excel"),
        (EXPECTED.to_parquet()[:-20], {}, "Parquet"),
        (pd.DataFrame({"x": [1, np.inf]}).to_parquet(), {}, "Line 2.*'inf'"),
        (CLEAN.replace("1.5", "inf"), {}, "Line 2.*'inf'"),
        (CLEAN.replace("1.5", "1e999"), {}, "Line 2.*'1e999'"),
        ("Title\n\n" + CLEAN.replace("1.5", "about 2"), {}, "Line 4.*'about 2'.*--missing"),
        ("x\nabout 5\n6\n7\n", {}, "Line 2.*'about 5'"),
        ("x\n1\n2\n1١5\n", {}, "Line 4"),
        ("x\n1\n2\noops\n3\n4\n", {}, "Line 4.*'oops'"),
        ("year;x\n2000;963\n2001;1.234\n", {}, "Line 3.*'1.234'.*--decimal"),
        ('year,x\n2000,"1,234"\n', {}, "Line 2.*'1,234'.*--decimal"),
        ("year;x\n2000;2.125\n2001;3.375\n2002;1,5\n", {}, "Line 4.*'1,5'.*--decimal"),
        ("x\n1,5\n2,5\n", {}, "Line 2.*'1,5'.*--decimal"),
        ("year,x\n2000,1,234\n2001,5\n", {}, "Line 2.*3 cells"),
        ('year,x,note\n2000,1,"a\n2001,5,b\n', {}, "Line 2.*quote"),
        (CLEAN, {"encoding": "klingon"}, "--encoding"),
        (CLEAN, {"encoding": "ascii"}, "--encoding"),
        (CLEAN, {"delimiter": "ab"}, "--delimiter"),
        (CLEAN, {"decimal": "x"}, "--decimal"),
        (CLEAN, {"sheet": "x"}, "--sheet"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_file_gets_one_line(read, content, options, message):
    with pytest.raises(InputError, match=message) as error:
        read(content, **options)
    assert "\n" not in str(error.value)


def test_bad_paths(tmp_path):
    (tmp_path / "sales.csv").touch()
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match=r"did you mean .*sales\.csv"):
        read_table(tmp_path / "sale.csv")
    with pytest.raises(InputError, match="nile, co2, macro"):
        read_table(tmp_path / "absent" / "file.csv")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    for content in (CLEAN, EXPECTED.to_parquet(), workbook(Data=[["x", "y"], [1, 2], [3, 4]])):
        with pytest.raises(InputError, match="the limit"):
            read(content)
