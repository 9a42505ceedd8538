"""Workbooks, compressed files and code pages."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from tsfast.tables import files
from tsfast.training import read_table

from .kinds import DAYS, SKUS, csv, long, wave

pytestmark = pytest.mark.filterwarnings("ignore::tsfast.tables.notes.Note")

TABLE = pd.DataFrame({"date": DAYS, "y": wave(50)})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return read_table(tmp_path / "data", **options)

    return read


def zipped(content, *others):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("folder/data.csv", "__MACOSX/._data.csv", *others):
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=0),
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_a_compressed_file_is_read_as_the_plain_one(read, pack):
    packed = pack(csv(TABLE, "utf-16"))
    assert read(packed).to_frame().to_numpy().tolist() == TABLE.to_numpy().tolist()
    with pytest.raises(ValueError, match="damaged"):
        read(packed[:-30])


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_the_unpacked_size_has_a_limit(read, pack, monkeypatch):
    monkeypatch.setattr(files, "FREELY_UNPACKED", 2**20)
    with pytest.raises(ValueError, match="unpacks to over 1 MB and 200 times its size"):
        read(pack(b"1,2\n" * 2**20))


def test_a_long_line_is_refused_when_it_is_unpacked(read):
    with pytest.raises(ValueError, match="longer than the limit of 16 MB"):
        read(gzip.compress(b"a,b\n" + b"1," * (2**23 + 9), 1))


def test_a_sheets_empty_cells_count_against_the_limit(read, monkeypatch):
    monkeypatch.setattr(files, "FREELY_UNPACKED", 2**20)
    with pytest.raises(ValueError, match="unpacks to over"):
        read(workbook(data=[{"XFD": 1}] * 200))


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(ValueError, match=r"holds 'folder/data\.csv', 'more\.csv'.*unpack"):
        read(zipped(csv(TABLE), "more.csv"))


def test_the_first_sheet_with_a_table_is_read(read):
    other = rows_of(TABLE.assign(y=1.0))
    cover = [["A report"], *([number, "A chapter"] for number in range(12))]
    content = workbook(hidden=other, About=cover, Empty=[], Data=rows_of(TABLE), Other=other)
    with pytest.warns(match="sheet 'Data' is read"):
        assert read(content).to_frame().to_numpy().tolist() == TABLE.to_numpy().tolist()
    assert (read(content, sheet="Other").values == 1).all()
    with pytest.raises(ValueError, match="no sheet 'data': choose from 'hidden', 'About'"):
        read(content, sheet="data")


def test_an_untidy_sheet(read):
    table = long(sku=[40117, *SKUS[1:]]).assign(note='a "b",\nc', z=1.234)
    table.loc[5, "z"] = np.nan
    rows = [
        [None, "Sales, by day"],
        [],
        *([None, *row] for row in rows_of(table)),
        [],
        [None, "Source: us"],
    ]
    series = read(workbook(data=rows))
    assert tuple(series.groups.ids["sku"]) == SKUS and list(series.times) == list(table.date)
    np.testing.assert_array_equal(series.values, table[["sales", "z"]])
    rows[10][3] = "many"
    with pytest.raises(ValueError, match="line 11, column 'sales': 'many'"):
        read(workbook(data=rows))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"# Made up\n@relation x\n@attribute name string\n@data\nT1:1,2,3", r"Monash \.tsf"),
        (b"\xd0\xcf\x11\xe0" + bytes(range(256)) * 9, r"no text, \.xlsx or Parquet"),
        (workbook(a=[]), "empty"),
    ],
    ids=["tsf", "xls", "empty"],
)
def test_what_is_not_read_is_named(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp949", ["날짜", "평균기온", "강수량"]),
        ("cp932", ["日付", "平均気温", "降水量の合計"]),
        ("gbk", ["日期", "开盘价", "成交量"]),
        ("cp1251", ["Дата", "Температура", "Осадки"]),
        ("cp1252", ["fecha", "año £", "µg/m³"]),
    ],
)
def test_a_code_page_is_detected(read, encoding, names):
    with pytest.warns(match=f"read as {encoding}"):
        series = read(csv(TABLE.assign(z=0.5).set_axis(names, axis=1), encoding))
    assert [series.time_column, *series.columns] == names
