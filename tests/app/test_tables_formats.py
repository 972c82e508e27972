"""Compressed files, the quirks of Parquet and Excel, and the edges of the limits."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxfilter.app.errors import InputError
from jaxfilter.app.tables import cells, decoding, limits, rows
from jaxfilter.app.tables.options import ReadOptions
from jaxfilter.app.tables.read import read_table

CSV = "date,é\n2020-01-01,1.5\n2020-01-02,\n2020-01-03,3\n".encode()
DAYS = pd.date_range("2020-01-01", periods=3, name="date", unit="us")
EXPECTED = pd.DataFrame({"é": [1.5, np.nan, 3]}, DAYS)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return read_table(tmp_path / "data", None, ReadOptions(**options))

    return read


def assert_expected(table):
    pd.testing.assert_frame_equal(table.frame, EXPECTED, check_freq=False)


def zipped(content, names=("data.csv", "__MACOSX/._data.csv", "README.txt")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(rows, epoch=None, date_format=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"] if date_format else ():
        cell.number_format = date_format
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed(read, monkeypatch, pack):
    assert_expected(read(pack(CSV)))
    with pytest.raises(InputError, match="damaged"):
        read(pack(CSV)[:30])
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(pack(CSV * 1000))


def test_zip_of_two_tables(read):
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv'; unpack"):
        read(zipped(CSV, ["a.csv", "b.csv"]))


def test_old_workbook(read):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Nothing here")
    sheet = book.add_sheet("Data")
    sheet.write(0, 0, "date")
    sheet.write(0, 1, "é")
    for row, (day, value) in enumerate(zip(DAYS, [1.5, "", 3], strict=True), start=1):
        sheet.write(row, 0, day.to_pydatetime(), xlwt.easyxf(num_format_str="yyyy-mm-dd"))
        sheet.write(row, 1, value)
    book.save(buffer := io.BytesIO())
    assert_expected(read(buffer.getvalue()))
    with pytest.raises(InputError, match="not a readable Excel"):
        read(buffer.getvalue()[:600])


def test_code_for_missing_in_float32(read):
    content = EXPECTED.fillna(-999.9).astype("float32").to_parquet()
    assert_expected(read(content, missing=["-999.9"]))
    assert "--missing -999.9." in read(content).notes[-1]


@pytest.mark.parametrize("kind", [pa.date32(), pa.timestamp("s"), pa.timestamp("ns", "UTC")])
def test_parquet_from_arrow_backed_pandas(read, kind):
    frame = EXPECTED.reset_index().convert_dtypes(dtype_backend="pyarrow")
    frame = frame.astype({"date": pd.ArrowDtype(kind)}).assign(site=pd.Categorical(list("aab")))
    assert_expected(read(frame.to_parquet()))
    assert_expected(read(frame.set_index("date").to_parquet()))


def test_hours_made_by_adding_fractions_of_a_day(read):
    hours = [[45000 + 0.04166666 * hour, 1.5] for hour in range(48)]
    table = read(workbook([["time", "y"], *hours], date_format="yyyy-mm-dd hh:mm"))
    assert list(table.frame.index) == list(pd.date_range("2023-03-15", periods=48, freq="h"))


def test_formula_with_no_saved_value(read):
    table = read(workbook([["date", "é"], *zip(DAYS, [1.5, "=B2*2", 3], strict=True)]))
    assert_expected(table)
    assert "1 formula with no saved value as missing, from cell B3" in table.notes[0]
    with pytest.raises(InputError, match="no saved value"):
        read(workbook([["date", "y"], *([day, "=1+1"] for day in DAYS)]))
    empty = workbook([["x", "y"], [1.5, 2], [None, 3]], date_format="0.0")
    assert "formula" not in str(read(empty).notes)


def test_day_numbers_in_a_1904_workbook(read):
    numbers = (DAYS - datetime.datetime(1904, 1, 1)).days
    lines = [["date", "é"], *zip(numbers, [1.5, None, 3], strict=True)]
    assert_expected(read(workbook(lines, CALENDAR_MAC_1904)))


def test_the_limit_on_rows_counts_only_data(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 2000)
    monkeypatch.setattr(limits, "MAX_CELLS", 2000)
    assert len(read(b"y\n" + b"1.5\n" * 2000).frame) == 2000
    with pytest.raises(InputError, match="over 2,000 rows"):
        read(b"y\n" + b"1.5\n" * 2001)


def test_the_limit_on_a_line(read, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 10)
    monkeypatch.setattr(limits, "MAX_LINE_LENGTH", 100)
    with pytest.raises(InputError, match="characters on a line"):
        read(b"1," * 100)


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\r\n"), ("utf-16", "\r")])
def test_blocks_may_end_anywhere(read, monkeypatch, size, encoding, end):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", size + 3)
    monkeypatch.setattr(rows, "_CELLS_PER_BLOCK", size)
    monkeypatch.setattr(cells, "_ROWS_PER_BLOCK", size)
    assert_expected(read(CSV.decode().replace("\n", end).encode(encoding)))
    assert len(read(f"y{end}1{end}2{end}3{end}4{end}".encode(encoding)).frame) == 4
