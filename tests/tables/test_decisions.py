"""Ids and the order of rows are found and noted, or the reader stops and names both readings."""

import numpy as np
import pandas as pd
import pytest

from .kinds import DAYS, MONTHS, SKUS, commented, counted, long, wave

IDS = {
    "mixed": SKUS,
    "one word among many": [*map(str, range(100, 130)), "130X"],
    "equal as numbers": ("1.1", "1.10", "01.1", "11e-1"),
    "marks of a missing value": ("NA", "None", "-", "7"),
    "like dates": ("1-2-10", "1-2-11", "3-4-12"),
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
@pytest.mark.parametrize("name", ["sku", "unique_id", "StockCode"])
def test_ids_are_text(load, name, ids):
    table = long(**{name: ids}, price=np.arange(len(ids)) + 3)
    for rows in (table, table.sort_values("date", kind="stable")):
        series = load(rows)
        assert {k: tuple(v) for k, v in series.groups.ids.items()} == {name: tuple(ids)}
        assert series.columns == ("sales",) and list(series.values[:, 0]) == list(table.sales)


def test_one_lettered_code_outranks_a_column_of_prices(load):
    codes = IDS["one word among many"]
    series = load(long(price=np.arange(len(codes)) + 3, StockCode=codes))
    assert list(series.groups.ids) == ["StockCode"]


@pytest.mark.parametrize("ids", [SKUS, IDS["equal as numbers"], IDS["one word among many"]])
@pytest.mark.parametrize("name", ["sku", "unique_id"])
def test_ids_without_dates(load, name, ids):
    series = load(long(**{name: ids}).drop(columns="date"))
    assert tuple(series.groups.ids[name]) == tuple(ids) and series.columns == ("sales",)
    assert "oldest first" in load.notes


def test_a_column_with_another_role_is_no_id(load):
    table = long(store=list("nse"), Filiale=list("xyz"))
    assert list(load(table).groups.ids) == ["store"]
    assert list(load(table, inputs=["store"]).groups.ids) == ["Filiale"]
    assert list(load(long(region=list("nse"), store=list("xyz"))).groups.ids) == ["store"]
    halves = long(group=list("ab"))[:40].assign(region=["north"] * 20 + ["south"] * 20)
    assert load(halves, inputs=["region"]).groups is None


def test_the_only_id_can_be_a_static_input_too(load):
    series = load(long(store=list("xyz")), inputs=["store"])
    assert list(series.groups.ids) == ["store"] and series.columns == ("sales", "store")


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [
        ("time_idx", 0, 1),
        ("TimeStep", 100, 1),
        ("time_idx", 30000, 1),
        ("cycle", 1, 1),
        ("t_sec", 0.5, 0.25),
    ],
)
def test_a_counter_orders_a_long_table(load, name, first, step):
    table = counted(name, first, step)
    for rows in (table, table.sort_values(name), table.sample(frac=1, random_state=0)):
        frame = load(rows).to_frame().sort_values(["series", name])
        assert frame.to_numpy().tolist() == table[::-1].to_numpy().tolist()
        assert f"column '{name}' orders the rows" in load.notes


def test_a_counter_in_words_orders_the_rows(load):
    table = counted("d", 1)
    frame = load(table.assign(d="d_" + table.d.astype(str))).to_frame()
    assert frame.sort_values(["series", "d"]).to_numpy().tolist() == table[::-1].to_numpy().tolist()


@pytest.mark.parametrize("name", ["time_idx", "step", "Sample No"])
def test_a_named_counter_orders_one_series(load, name):
    table = pd.DataFrame({name: range(40), "y": wave(50)})
    for rows in (table, table[::-1], table.sample(frac=1, random_state=0)):
        series = load(rows)
        assert series.columns == ("y",) and list(series.values[:, 0]) == list(table.y)


def test_a_counter_beside_the_dates_is_not_forecast_in_silence(load):
    table = long(store=list("ab")).assign(time_idx=np.tile(np.arange(40), 2))
    assert load(table).columns == ("sales",) and "'time_idx' holds row numbers" in load.notes
    assert load(table.rename(columns={"time_idx": "n"})).columns == ("sales", "n")
    assert "'n' counts the rows, but is forecast" in load.notes


def test_variables_that_resemble_counters_and_ids_stay(load):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "hour": np.arange(240) % 24,
            "lead time": random.integers(1, 30, 240),
            "holiday": random.random(240) < 0.1,
            "meter": random.integers(5, size=240),
            "y": wave(50, 240),
        }
    )
    series = load(table)
    assert series.groups is None and series.columns == ("hour", "lead time", "meter", "y")
    assert list(series.values[:, 3]) == list(table.y)


def test_blocks_under_running_dates_are_one_series_with_a_note(load):
    table = pd.DataFrame({"date": DAYS, "phase": [1] * 20 + [2] * 20, "y": wave(50)})
    assert load(table).groups is None and "'phase' is not taken for an id" in load.notes


def test_a_blank_id_is_refused(load):
    table = long(unique_id=list("ab")).drop(columns="date")
    with pytest.raises(ValueError, match="line 3, column 'unique_id': '' is no id"):
        load(table.assign(unique_id=table.unique_id.where(table.index % 40 == 0)))


@pytest.mark.parametrize("options", [{}, {"header_line": 0}])
def test_comments_are_no_header(load, options):
    series = load([commented()], **options)
    assert list(series.times) == list(MONTHS) and list(series.values[:, 0]) == list(wave(180, 60))
    assert series.columns == ("column2", "column3")


@pytest.mark.parametrize("header", ["# year month y", "#year month y", "#,year,month,y"])
def test_a_comment_that_names_the_columns_is_the_header(load, header):
    rows = [f"{t.year} {t.month} {y}" for t, y in zip(MONTHS, wave(9, 60), strict=True)]
    if "," in header:
        rows = [f"{n},{row.replace(' ', ',')}" for n, row in enumerate(rows)]
    series = load(["# Free to use", header, *rows])
    assert series.columns[-1] == "y" and list(series.times) == list(MONTHS)


def test_a_counter_with_any_name_orders_series_that_are_in_its_order(load):
    table = counted("n")[::-1]
    assert load(table).columns == ("sales",) and "column 'n' orders the rows" in load.notes


@pytest.mark.parametrize("name", ["n", "days_to_expiry"])
def test_a_countdown_does_not_reverse_the_rows(load, name):
    with pytest.raises(ValueError, match=f"--date-column {name} or --date-column ''"):
        load(counted(name))


def test_columns_without_a_header_keep_their_numbers_beside_a_counter(load):
    table = counted("cycle")[::-1].assign(series=np.repeat([1, 2, 3], 40), z=0.5)
    series = load(table.to_csv(header=False, index=False).split(), columns=["column3"])
    assert list(series.groups.ids) == ["column1"] and list(series.values[:, 0]) == list(table.sales)


@pytest.mark.parametrize(("name", "word"), [("unique_id", "D"), ("item_id", "W"), ("ts_id", "")])
def test_ids_that_look_like_steps_are_ids(load, name, word):
    table = long(**{name: [f"{word}{n}" for n in range(1, 61)]}).drop(columns="date")
    for rows in (table, table.assign(time_idx=np.tile(np.arange(40), 60))):
        assert np.diff(load(rows).bounds).tolist() == [40] * 60


def test_ids_and_names_may_start_with_a_hash(load):
    assert len(load(long(channel=["#general", "mail"])).bounds) == 3
    assert load(["# visits,# orders,", "5,2,", "7,1,", "4,4,"]).columns == ("# visits", "# orders")


def test_an_id_that_is_static_too_is_found_without_dates(load):
    firms = (
        counted("year", 1950)
        .rename(columns={"series": "firm"})
        .assign(firm=np.repeat([1, 2, 3], 40))
    )
    assert list(load(firms, inputs=["firm"]).groups.ids) == ["firm"]
    table = long(unique_id=list("ab")).drop(columns="date")
    assert list(load(table, inputs=["unique_id"]).groups.ids) == ["unique_id"]
