"""Missing values, untidy layouts, sizes, and sources other than CSV."""

import numpy as np
import pandas as pd
import pytest

from tsfast.tables import delimited
from tsfast.training import read_table

DAYS = pd.date_range("2023-01-02", periods=60, name="date")
WAVE = np.round(100 + 20 * np.sin(np.arange(60)), 2)
LINES = ["date,y", *(f"{day:%F},{value}" for day, value in zip(DAYS, WAVE, strict=True))]


def with_cells(cell, rows=(7, 20, 59)):
    return [f"{line[:10]},{cell}" if i - 1 in rows else line for i, line in enumerate(LINES)]


@pytest.mark.parametrize(
    "cell", ["-9999", "-999.9", "-99", "9999.9", "-200", "9.97e36", ".", "..", ":"]
)
def test_a_sentinel_is_missing_with_a_note(load, cell):
    assert np.flatnonzero(np.isnan(load(with_cells(cell)).values)).tolist() == [7, 20, 59]
    assert "missing" in load.notes


def test_values_that_only_look_like_sentinels_stay(load):
    assert load(with_cells("-9999"), missing=()).values[7] == -9999
    assert np.isnan(load(with_cells("M"), missing=["M", WAVE[0]]).values[[0, 7]]).all()
    assert load(with_cells("750")).values[7] == 750
    for values in (
        np.r_[WAVE[1:] * 8, 999],
        np.r_[WAVE[1:] * 50 - 5000, -999],
        np.r_[np.zeros(59), 999],
    ):
        np.testing.assert_array_equal(
            read_table(pd.Series(values, DAYS, name="y")).values[:, 0], values
        )
    prices = pd.DataFrame(
        {"id": ["a"] * 60 + ["b"] * 60, "date": [*DAYS] * 2, "y": [*WAVE] + [999] * 60}
    )
    assert not np.isnan(load(prices).values).any()


UNTIDY = {
    "comments": [*(f"# line {i}; of text" for i in range(500)), *LINES],
    "footnotes": [*LINES, "", "Source: an office, 2023, all rights reserved", "Notes,"],
    "tickers": ["Price,y,x", "Ticker,A,A", "Date,,", *(f"{line},1.2M" for line in LINES[1:])],
    "codes": [f"{line},{'0a0'[i % 3] if i else 'holiday'}" for i, line in enumerate(LINES)],
    "aligned": [f"  {line.replace(',', '    ')} " for line in LINES],
    "some trailing separators": [line + "," * (i % 3) for i, line in enumerate(LINES)],
    "quoted after a space": ['"' + line.replace(",", '", "') + '"' for line in LINES],
    "plus signs": [LINES[0], *(line.replace(",", ",+") for line in LINES[1:])],
    "line ends in a note": [
        f'{line},"a\nb"' if i else f"{line},note" for i, line in enumerate(LINES)
    ],
    "publication date first": [
        f"{'2024-01-01' if i else 'issued'},{line}" for i, line in enumerate(LINES)
    ],
}


@pytest.mark.parametrize("case", UNTIDY)
def test_untidy_layouts(load, case):
    series = load(UNTIDY[case])
    assert series.columns == ("y",) and list(series.times) == list(DAYS)
    np.testing.assert_array_equal(series.values[:, 0], WAVE)


def test_messages_count_lines_as_an_editor_does(load):
    rows = UNTIDY["line ends in a note"].copy()
    rows[30] = "2023-01-31,many,fine"
    with pytest.raises(ValueError, match="line 62, column 'y': 'many'"):
        load([*rows[:5], "", " ", *rows[5:]])
    rows = [f"{line},fine" for line in LINES]
    rows[30] = '2023-01-31,1,"open'
    with pytest.raises(ValueError, match="line 31 has a quote that is not closed"):
        load(rows)


def test_numbers_are_rounded_as_python_rounds_them(load):
    values = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-10, 10).repeat(25)
    np.testing.assert_array_equal(load(["y", *map(repr, values.tolist())]).values[:, 0], values)


def test_units_below_a_named_header_line_are_skipped(load):
    assert len(load(["a,b", LINES[0], "day,kg", *LINES[1:]], header_line=2)) == 60
    assert "line 3, below the header" in load.notes


def test_thousands_of_columns(load):
    names = [
        f"sensor; number {i}" if i == 0 else f"a sensor with the number {i}" for i in range(7000)
    ]
    rows = [",".join(["date", *names]), *(f"{day:%F}" + ",1.5" * 7000 for day in DAYS[:4])]
    assert load(rows, columns=[name.upper() for name in names]).values.shape == (4, 7000)


def test_the_limits_of_size_are_named(load, monkeypatch):
    with pytest.raises(ValueError, match="line 2 is longer than the limit of 16 MB"):
        load(["a,b", "1," * (2**23 + 9)])
    with pytest.raises(ValueError, match="at most 10 times as long"):
        load([*LINES, *(line.replace("2023", "9023") for line in LINES[1:])])
    monkeypatch.setattr(delimited, "MAX_COLUMNS", 1)
    with pytest.raises(ValueError, match="2 columns, and the limit is 1"):
        load(LINES)


FRAME = pd.DataFrame({"y": WAVE}, DAYS)
FRAMES = {
    "index": FRAME,
    "unnamed index": FRAME.rename_axis(None),
    "series": FRAME.y,
    "column": FRAME.reset_index()[::-1],
    "periods": FRAME.to_period(),
    "date objects": FRAME.set_axis(pd.Index(DAYS.date, name="date")),
    "text": FRAME.reset_index().astype(str),
    "nullable": FRAME.reset_index().convert_dtypes(),
    "arrow": FRAME.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "mixed objects": FRAME.assign(y=[str(WAVE[0]), *WAVE[1:]]),
}


@pytest.mark.parametrize("case", FRAMES)
def test_data_frames(case):
    frame = read_table(FRAMES[case]).to_frame()
    assert list(frame) == ["date", "y"] and list(frame.date) == list(DAYS)
    np.testing.assert_array_equal(frame.y, WAVE)


def test_parquet(tmp_path):
    path = tmp_path / "data.parquet"
    table = pd.concat({7: FRAME, 9: FRAME.astype("float32")}, names=["store"])
    table.to_parquet(path)
    with pytest.warns(match="2 series"):
        assert (
            read_table(path).to_frame().to_numpy().tolist()
            == table.reset_index().to_numpy().tolist()
        )
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="Parquet file is damaged"):
        read_table(path)
