"""A series in each row, and a grid of years by months."""

import numpy as np
import pandas as pd
import pytest

from tsfast.training import read_table

from .kinds import MONTHS, grid, series_in_rows, wave

HEADINGS = {
    "M4": ([f"V{i}" for i in range(2, 32)], range(1, 31)),
    "M5": ([f"d_{i}" for i in range(11, 41)], range(11, 41)),
    "numbers": ([str(i) for i in range(1, 31)], range(1, 31)),
    "dates": (MONTHS[:30].strftime("%Y-%m-%d"), MONTHS[:30]),
    "months": (MONTHS[:30].strftime("%b %Y"), MONTHS[:30]),
    "years": (range(1990, 2020), pd.date_range("1990", "2019", freq="YS")),
    "World Bank": (
        [f"{y} [YR{y}]" for y in range(1990, 2020)],
        pd.date_range("1990", "2019", freq="YS"),
    ),
}


@pytest.mark.parametrize(("headings", "times"), HEADINGS.values(), ids=HEADINGS)
def test_each_row_is_a_series(load, headings, times):
    table = series_in_rows(list(headings), "name")
    frame = load(table).to_frame()
    assert (
        list(frame.name) == list(table.name.repeat(30)) and list(frame.iloc[:, 1]) == [*times] * 12
    )
    assert list(frame.value) == list(table.iloc[:, 1:].to_numpy().ravel())
    assert "each row is read as a series" in load.notes
    with pytest.warns(match="each row"):
        assert list(read_table(table).values[:, 0]) == list(frame.value)


def test_the_newest_step_may_come_first_and_one_may_be_absent(load):
    table = series_in_rows(list(range(1990, 2020)), "name")
    values = load(table[["name", *range(2019, 2000, -1), *range(1999, 1989, -1)]]).values
    table[2000] = np.nan
    np.testing.assert_array_equal(values.reshape(12, 30), table.iloc[:, 1:])


def test_series_of_several_lengths_and_their_attributes(load):
    table = series_in_rows([f"d_{i}" for i in range(1, 31)], "id")
    table.insert(1, "dept", list("xy") * 6)
    table.iloc[0, 22:] = table.iloc[1, 2:] = np.nan
    series = load(table, inputs=["dept"], columns=["sales"])
    assert np.diff(series.bounds).tolist() == [20, *[30] * 10]
    assert series.to_frame().iloc[20].tolist() == ["H3", 1, table.d_1[2], "x"]
    assert load(table).columns == ("value",) and "'dept': left out" in load.notes


def test_numbered_variables_stay_variables(load):
    table = series_in_rows([f"S{i}" for i in range(30)]).iloc[:, 1:].T.add_prefix("V")
    dated = pd.DataFrame(np.ones((30, 8)).cumsum(0), MONTHS[:30]).reset_index(names="date")
    for rows, shape in (
        (table, (30, 12)),
        (table.reset_index(names="label"), (30, 12)),
        (dated, (30, 8)),
    ):
        assert load(rows).values.shape == shape


ENGLISH = list(MONTHS[:12].strftime("%b"))
GRIDS = {
    "short": ENGLISH,
    "long": MONTHS[:12].strftime("%B").str.upper(),
    "numbers": range(1, 13),
    "German": ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"],
    "Korean": [f"{month}월" for month in range(1, 13)],
    "quarters": ["Q1", "Q2", "Q3", "Q4"],
}


@pytest.mark.parametrize("headings", GRIDS.values(), ids=GRIDS)
def test_a_grid_is_one_series(load, headings):
    table, count = grid(list(headings)), 20 * len(headings) - 2
    table.iloc[-1, -2:] = np.nan, -9999
    for rows in (table, table[::-1], table.assign(Annual=wave(9, 20), Station=7)):
        series = load(rows)
        step = f"{12 // len(headings)}MS"
        assert list(series.times) == list(pd.date_range("2000", periods=count, freq=step))
        assert series.values.ravel().tolist() == list(wave(50, count))
        assert "read as one series" in load.notes


@pytest.mark.parametrize("name", ["station", "wmo"])
def test_a_grid_for_each_station(load, name):
    series = load(pd.concat([grid(ENGLISH).assign(**{name: number}) for number in (7, 9)]))
    assert list(series.groups.ids[name]) == ["7", "9"] and series.values.shape == (480, 1)


def test_a_word_in_a_grid_is_named_by_its_line(load):
    table = grid(ENGLISH).astype(object)
    table.loc[3, "May"] = "dry"
    with pytest.raises(ValueError, match=r"line 5.*'dry'"):
        load(table)


def test_a_grid_may_have_a_flag_beside_each_month(load):
    table = grid(ENGLISH).assign(**{f"{month}_flag": "E" for month in ENGLISH})
    table = table[["Year", *(month + end for month in ENGLISH for end in ("", "_flag"))]]
    assert load(table).values.ravel().tolist() == list(wave(50, 240))


@pytest.mark.parametrize("headings", [range(8), range(1, 21), [f"Q{n}" for n in range(1, 8)]])
def test_a_longer_run_of_numbers_is_no_grid(load, headings):
    assert load(grid(list(headings))).values.shape == (20, len(headings))


@pytest.mark.parametrize("headings", [range(2001, 2013), [f"T{n}" for n in range(1, 13)]])
def test_a_time_column_outweighs_the_headings(load, headings):
    table = series_in_rows(range(30)).iloc[:, 1:].T.set_axis(list(headings), axis=1)
    for time in ({"date": MONTHS[:30]}, {"cycle": range(30)}):
        assert load(table.assign(**time)).values.shape == (30, 12)


def test_rows_are_named_by_their_words_before_their_numbers(load):
    table = series_in_rows(list(MONTHS[:30].strftime("%F")), "Province")
    table = table.assign(
        Province=["", "a", "b"] * 4, Country=np.repeat(list("wxyz"), 3), Lat=wave(9, 12)
    )
    assert list(load(table).groups.ids) == ["Country", "Province"]
