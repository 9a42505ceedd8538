"""Tables of many series."""

import numpy as np
import pandas as pd
import pytest

DAYS = pd.date_range("2023-01-02", periods=60)


def long(*spans, name="unique_id", labels="ABCDEFGH"):
    random = np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame(
            {name: label, "ds": DAYS[span], "y": 100 * 9**i + random.integers(20, size=60)[span]}
        )
        for i, (label, span) in enumerate(zip(labels, spans, strict=False))
    )


def assert_same(series, table, ids):
    read = series.to_frame().astype(dict.fromkeys(ids, str)).sort_values([*ids, "ds"])
    expected = table.astype(dict.fromkeys(ids, str)).sort_values([*ids, "ds"])
    assert read.to_numpy().tolist() == expected[[*ids, "ds", "y"]].to_numpy().tolist()


@pytest.mark.parametrize(
    "spans", [(slice(60), slice(10, 50), slice(55, 60)), (slice(30), slice(30, 60))]
)
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("unique_id", "ABC"),
        ("store", (7, 8, 9)),
        ("Filiale", ("Ulm", "Jena", "Kiel")),
        ("id", ("01", "1", "NA")),
    ],
)
def test_series_are_never_joined(load, name, labels, spans):
    table = long(*spans, name=name, labels=labels)
    for rows in (table, table.sort_values("ds"), table[::-1]):
        assert_same(load(rows), table, [name])
        assert f"{len(spans)} series, told apart by '{name}'; --id-columns" in load.notes


@pytest.mark.parametrize("names", [("store", "item"), ("a", "b")])
def test_two_id_columns_among_others(load, names):
    index = pd.MultiIndex.from_product([DAYS, range(3), range(4)], names=["ds", *names])
    table = index.to_frame(index=False).assign(y=np.random.default_rng(0).poisson(3, len(index)))
    others = table.assign(size=table[names[0]] * 2.5, weekday=table.ds.dt.day_name())
    assert_same(load(others.reset_index(names="id")), table, names)
    assert all(word in load.notes for word in ("row numbers", "--static", "'weekday'"))


def test_a_label_that_names_no_series_does_not_split_one(load):
    table = long(slice(60)).drop(columns="unique_id")
    for labels in (["final"] * 45 + ["provisional"] * 15, ["rain", "sun", "fog"] * 20):
        assert load(table.assign(status=labels)).groups is None
    assert load(long(slice(30), slice(30, 60)), id_columns=()).groups is None
    assert len(load(table.assign(status=["a", "b"] * 30), id_columns="status").bounds) == 3


def test_a_duplicate_is_not_explained_away(load):
    table = long(slice(60), slice(60)).assign(promo=np.arange(120) % 2).reset_index(drop=True)
    table.loc[10, "ds"] = table.ds[9]
    for rows in (table, table[:60]):
        with pytest.raises(ValueError, match=r"line 12.* is a duplicate of line 11"):
            load(rows)
    table = long(slice(60), slice(60))
    assert_same(load(pd.concat([table, table[:3]])), table, ["unique_id"])
    assert "3 exact duplicates left out" in load.notes


def test_each_series_keeps_its_own_weekday_and_gaps(load):
    table = long(slice(0, 60, 7), slice(3, 60, 7)).reset_index(drop=True)
    frame = load(table.drop(12)).to_frame()
    assert list(frame.ds) == list(table.ds) and np.flatnonzero(frame.y.isna()).tolist() == [12]


@pytest.mark.parametrize("name", ["Year", "ds"])
def test_years_and_counters_for_dates(load, name):
    first = 1990 if name == "Year" else 1
    table = pd.DataFrame(
        {
            "Entity": np.repeat(["x", "y"], 20),
            name: np.tile(np.arange(20) + first, 2),
            "v": range(40),
        }
    )
    frame = load(table[::-1]).to_frame().sort_values("v")
    assert list(frame) == list(table)
    assert list(frame[name].dt.year if name == "Year" else frame[name]) == list(table[name])


def test_an_item_that_follows_another_in_one_store_is_its_own_series(load):
    table = long(slice(30), slice(30, 60), slice(60), name="item", labels=(1, 2, 1))
    table.insert(0, "store", ["x"] * 60 + ["y"] * 60)
    assert_same(load(table.assign(name=["old"] * 100 + ["new"] * 20)), table, ["store", "item"])


def test_series_that_take_turns(load):
    table = long(slice(0, 60, 2), slice(1, 60, 2), name="shop").sort_values("ds")
    assert_same(load(table), table, ["shop"])
