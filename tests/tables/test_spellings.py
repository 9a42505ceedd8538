"""Files as people save them give the clean file's result, or a message that names the cause."""

import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from tsfast.training import read_csv

NAMES = ("sales", "Température")
TIMES = pd.date_range("2024-01-01", periods=40)
VALUES = np.stack((1000.0 + 137 * np.arange(40), 1.25 * (np.arange(40) * 7 % 23 - 8)), axis=1)


def lines(date="{:%Y-%m-%d}".format, number=str, separator=",", times=TIMES):
    rows = [(date(t), *map(number, row)) for t, row in zip(times, VALUES.tolist(), strict=True)]
    return [separator.join(row) for row in (("date", *NAMES), *rows)]


def replaced(index, line):
    return [*CLEAN[:index], line, *CLEAN[index + 1 :]]


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


CLEAN = lines()
UNDATED = [line.partition(",")[2] for line in CLEAN]


@pytest.fixture
def read(tmp_path):
    def read(rows, saved_as="utf-8", end="\n", **options):
        (tmp_path / "data.csv").write_bytes(end.join(rows).encode(saved_as))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            series = read_csv(tmp_path / "data.csv", **options)
        read.warnings = [str(warning.message) for warning in caught]
        return series

    return read


def assert_clean(series, times=TIMES):
    assert series.columns == NAMES
    np.testing.assert_array_equal(series.values, VALUES)
    assert (series.times is None) if times is None else list(series.times) == list(times)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(read, codec, end):
    assert_clean(read(CLEAN, codec, end))
    assert len(read.warnings) == (codec == "cp1252")


@pytest.mark.parametrize(("name", "codec"), [("продажи", "cp1251"), ("판매량", "cp949")])
def test_a_code_page_is_named_or_found_from_the_columns(read, name, codec):
    rows = replaced(0, f"date,{name},b")
    np.testing.assert_array_equal(read(rows, codec).values, VALUES)
    assert "--encoding" in read.warnings[0]
    assert read(rows, codec, encoding=codec).columns == (name, "b")
    np.testing.assert_array_equal(read(rows, codec, columns=[name]).values, VALUES[:, :1])


SAME_AS_CLEAN = {
    "tabs": lines(separator="\t"),
    "decimal commas": lines(number=continental, separator=";"),
    "quoted thousands": lines(number='"{:,}"'.format),
    "accounting": lines(number=lambda v: f"${v}" if v >= 0 else f"(${-v})"),
    "minus sign": lines(number=lambda v: str(v).replace("-", "\u2212")),
    "spaces": lines(separator=" , "),
    "sep line": ["sep=;", *lines(separator=";")],
    "title": ["Sales, by day", "", "Exported,2024-03-01", *CLEAN],
    "padded title": ["Report,,", ",,", *CLEAN],
    "units": [CLEAN[0], ",kg,°C", *CLEAN[1:]],
    "blank rows": [*CLEAN[:5], "", " ", ",,", *CLEAN[5:], ",,", ""],
    "trailing separator": [f"{line}," for line in CLEAN],
    "newest first": [CLEAN[0], *CLEAN[:0:-1]],
    "row index": [f"{i - 1 if i else ''},{line}" for i, line in enumerate(CLEAN)],
    "notes": [f"{line},{'fine' if i else 'note'}" for i, line in enumerate(CLEAN)],
    "serial dates": lines(lambda t: str((t - pd.Timestamp("1899-12-30")).days)),
    "unix times": lines(lambda t: str(int(t.timestamp()))),
}


@pytest.mark.parametrize("case", SAME_AS_CLEAN)
def test_layouts_and_numbers(read, case):
    assert_clean(read(SAME_AS_CLEAN[case]))


@pytest.mark.parametrize(
    ("form", "freq"),
    [
        *[(form, "D") for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d")],
        *[(form, "D") for form in ("%d %b %Y", '"%A, %B %d, %Y"', "%d-%b-%y", "%Y年%m月%d日")],
        ("%Y-%m-%dT%H:%M:%S", "h"),
        ("%m/%d/%Y %I:%M %p", "5h"),
        ("%Y-%m-%d %H:%M:%S.%f", "250ms"),
        ("%Y-%m-%d", "B"),
        ("%Y-%m-%d", "ME"),
        ("%Y-%m", "MS"),
        ("%d/%m/%Y", "MS"),
        ("%b-%y", "MS"),
        ("%G-W%V", "W-MON"),
        ("%Y", "YS"),
    ],
)
def test_date_spellings_and_the_step_that_follows(read, form, freq):
    times = pd.date_range("2024-01-01", periods=41, freq=freq)
    series = read(lines(lambda time: time.strftime(form), times=times[:-1]))
    assert_clean(series, times[:-1])
    assert series.times[-1] + series.step == times[-1]
    assert not read.warnings


def test_quarters(read):
    times = pd.date_range("2010-01-01", periods=40, freq="QS")
    assert_clean(read(lines(lambda t: f"{t.year} Q{t.quarter}", times=times)), times)


@pytest.mark.parametrize("freq", ["h", "D"])
def test_zone_offsets_across_a_change_to_summer_time(read, freq):
    times = pd.date_range("2024-03-30", periods=40, freq=freq, tz="Europe/Paris")
    series = read(lines(str, times=times))
    assert str(series.times[-1]) == str(times[-1])
    np.testing.assert_array_equal(series.values, VALUES)


def test_date_and_time_in_two_columns(read):
    times = pd.date_range("2024-01-13", periods=40, freq="h")
    rows = lines("{:%d/%m/%Y,%H:%M}".format, times=times)
    assert_clean(read(["Date,Time,sales,Température", *rows[1:]]), times)


def test_no_dates(read):
    assert_clean(read(UNDATED), None)
    assert_clean(read(["Sales report", *UNDATED[:4], "", *UNDATED[4:]]), None)
    assert any("line 6 is blank" in warning for warning in read.warnings)
    assert_clean(read([f"{i or 'step'},{line}" for i, line in enumerate(UNDATED)]), None)


def test_a_date_column_that_cannot_be_read_is_not_dropped_silently(read):
    rows = lines("Woche {0.day_of_year}".format)
    with pytest.raises(ValueError, match="line 2, column 'date': 'Woche 1' is not a date"):
        read(rows)
    assert_clean(read(rows, date_column=""), None)


def test_a_wanted_column_is_not_taken_for_a_counter(read):
    assert read(["day,a", "1,5", "2,6"], columns=["day", "a"]).values.tolist() == [[1, 5], [2, 6]]


def test_headers_that_are_absent_or_numeric(read):
    for rows, names in (
        (CLEAN[1:], ("column1", "column2")),
        (UNDATED[1:], ("column1", "column2")),
        (replaced(0, "date,0,1"), ("0", "1")),
        (["0,1", *UNDATED[1:]], ("0", "1")),
    ):
        series = read(rows)
        assert series.columns == names
        np.testing.assert_array_equal(series.values, VALUES)


def test_one_column(read):
    np.testing.assert_array_equal(read(["v", "1,5", "2", "3,25"]).values[:, 0], [1.5, 2, 3.25])
    np.testing.assert_array_equal(read(["v", '""', "2", "3"]).values[:, 0], [np.nan, 2, 3])


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A"])
def test_empty_cells_are_missing_values(read, cell):
    expected = VALUES.copy()
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(read(replaced(1, f"2024-01-01,{cell},-10")).values, expected)


TWELVE_DAYS = lines("{:%d/%m/%Y}".format)[:13]
THOUSANDS = ["date;a", "2024-01-01;1.000", "2024-01-02;1.137"]
GAP = [*CLEAN[:10], *CLEAN[12:]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (TWELVE_DAYS, "line 3, column 'date': '02/01/2024' could be 02 January 2024 or 01 Feb"),
        (replaced(9, "2024-01-08,1,2"), "line 10, column 'date': '2024-01-08' is a duplicate of"),
        (GAP, "line 11, column 'date': '2024-01-12' follows 2024-01-09"),
        (replaced(1, "2024-01-01,about 5,2"), "line 2, column 'sales': 'about 5' is not a finite"),
        (replaced(7, "2024-01-07,1,inf"), "line 8, column 'Température': 'inf'"),
        (replaced(7, '2024-01-07,1,"2,5"'), "line 8, column 'Température': '2,5'"),
        (replaced(7, "2024-01-32,1,2"), "line 8, column 'date': '2024-01-32' is not a date"),
        (replaced(7, ",1,2"), "line 8, column 'date': '' is not a date"),
        (replaced(7, "2024-01-07,1,2,3"), "line 8 has 4 cells"),
        ([*CLEAN, "2024-02-10,1"], "line 42 has 2 cells"),
        ([*CLEAN, "Total,1,2"], "line 42, column 'date': 'Total'"),
        (lines(number="{} kg".format), "line 2, column 'sales': '1000.0 kg'"),
        (replaced(0, "date,a,a"), "two columns are named 'a'"),
        (THOUSANDS, "line 2, column 'a': '1.000' could be 1 or 1000: pass --decimal"),
        ([UNDATED[0], "kg,°C", *UNDATED[1:]], "line 1 or line 2 could be the header"),
        (CLEAN[:1], "no rows of numbers"),
        ([], "the file is empty"),
        (["PK\x03\x04"], "workbook or archive is damaged"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, rows, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{re.escape(message)}"):
        read(rows)


def test_the_options_that_messages_name_cure_them(read):
    assert list(read(TWELVE_DAYS, date_order="dmy").times) == list(TIMES[:12])
    assert read(TWELVE_DAYS, date_order="mdy").times[1] == pd.Timestamp("2024-02-01")
    assert read(THOUSANDS, decimal=",").values.tolist() == [[1000], [1137]]
    assert_clean(read(["Report,2024", *UNDATED], header_line=2), None)
    only = read(replaced(1, "2024-01-01,about 5,-10"), columns=["TEMPÉRATURE"])
    np.testing.assert_array_equal(only.values, VALUES[:, 1:])
    assert len(read(GAP, gaps="ignore")) == 38
    filled, expected = read(GAP, gaps="mask"), VALUES.copy()
    expected[9:11] = np.nan
    assert list(filled.times) == list(TIMES)
    np.testing.assert_array_equal(filled.values, expected)


def test_a_mistyped_year_is_not_filled_with_millions_of_rows(read):
    with pytest.raises(ValueError, match=r"line 42.*too long to fill"):
        read([*CLEAN, "2204-02-10,1,2"], gaps="mask")


def test_memory_grows_linearly(tmp_path):
    peaks = []
    for rows in (100, 400, 4_000):  # the first also pays for imports and caches
        times = pd.date_range("2016-07-01", periods=rows, freq="h", name="date")
        pd.DataFrame(np.random.default_rng(0).random((rows, 7)), times).to_csv(tmp_path / "a.csv")
        tracemalloc.start()
        assert read_csv(tmp_path / "a.csv").values.shape == (rows, 7)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 12 * peaks[1]


@pytest.mark.parametrize(("heading", "first"), [("week", 202401), ("step", 1800), ("index", 30000)])
def test_a_counter_is_not_taken_for_dates(read, heading, first):
    series = read([f"{heading},sales", *[f"{first + i},{i}" for i in reversed(range(12))]])
    assert series.times is None
    assert series.values.ravel().tolist() == list(range(12))
