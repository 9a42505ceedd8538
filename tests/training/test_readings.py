"""What training learnt of a table holds when it forecasts, from any format and any release."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.tables import kinds
from tsfast.training import Forecaster, TrainConfig, train

FORMAT2 = Path(__file__).parent / "format2"
SIZES = "--lookback 4 --horizon 2 --epochs 1"
DEMAND = {"d_model": 4, "depth": 1, "width": 4}


@pytest.mark.parametrize("name", kinds.misread_by_format2())
def test_an_earlier_checkpoint_reads_its_table_as_it_did(run, name):
    """They were trained, and their forecasts written, before these tables were read rightly."""
    content, flags = kinds.misread_by_format2()[name]
    Path("data.csv").write_bytes(content)
    shutil.copy(FORMAT2 / f"{name}.pt", "model.pt")
    run("forecast model.pt data.csv")
    expected = pd.read_csv(FORMAT2 / f"{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("forecast.csv"), expected, rtol=1e-4)
    command = f"train data.csv --model dlinear {SIZES} {flags} --resume --epochs 2"
    assert "resuming after epoch 1" in run(command)
    run("forecast model.pt data.csv")
    assert list(pd.read_csv("forecast.csv")) == list(expected)


@pytest.mark.parametrize(
    ("name", "flags", "columns", "first"),
    [
        ("joined", "", ["unique_id", "step", "sales"], ["40117", "1"]),
        ("keyed-by-price", "", ["sku", "date", "sales"], ["40117", "2024-04-10"]),
        ("region", None, ["store", "date", "sales"], ["x", "2024-04-10"]),
        ("time-idx", "", ["series", "time_idx", "sales"], ["c", "40"]),
        ("transposed", "--layout rows", ["V1", "series", "step", "value"], ["H1", "1", "8"]),
        ("grid", "", ["date", "value"], ["2020-01-01"]),
        ("grid", "--columns rain", ["date", "rain"], ["2020-01-01"]),
        ("comment", "", ["date", "column2", "column3"], ["2020-01-01"]),
        ("korean", "", ["지점명", "일시", "평균기온"], ["서울", "2024-04-10"]),
        ("blocks", "--id-columns ''", ["step", "sales"], ["1"]),
    ],
)
def test_a_new_checkpoint_reads_it_rightly(run, name, flags, columns, first):
    content, own_flags = kinds.misread_by_format2()[name]
    Path("data.csv").write_bytes(content)
    run(f"train data.csv --model dlinear {SIZES} {own_flags if flags is None else flags}")
    run("forecast model.pt data.csv")
    forecast = pd.read_csv("forecast.csv", dtype=str)
    assert list(forecast) == columns and list(forecast.iloc[0, : len(first)]) == first


def shops():
    table = kinds.long(shop=["007", "12"], zone=["01", "K2"])
    table.loc[table.date > kinds.DAYS[-3], "sales"] = np.nan
    event = np.where(table.index % 40 < 9, "fair", "")
    tier = np.where(table.index % 40 < 20, "gold", np.where(table.index % 2, "1", "2"))
    return table.assign(promo=table.index % 3 == 0, open=table.index % 2, event=event, tier=tier)


@pytest.mark.filterwarnings("ignore::tsfast.tables.notes.Note")
def test_types_and_labels_are_those_of_training_in_every_format(tmp_path):
    shops().to_csv(tmp_path / "train.csv", index=False)
    inputs = {"future": ("promo", "open", "event", "tier"), "static": ("zone",)}
    config = TrainConfig(target="sales", lookback=12, epochs=1, model_args=DEMAND, **inputs)
    with pytest.warns():
        train(tmp_path / "train.csv", config, tmp_path / "model.pt")
    forecaster = Forecaster.load(tmp_path / "model.pt")
    recent = shops().query("shop == '007'")[:40]
    recent.loc[:19, ["event", "tier"]] = "", "1"  # So `event` is blank, and `tier` all numbers.
    recent = pd.concat([recent, shops()[40:]])
    expected = forecaster.forecast(recent).values[:2]
    recent = recent[:40]
    typed = recent.assign(
        event=np.nan, tier=recent.tier.astype(float), zone=1, open=recent.open == 1
    )
    typed.to_parquet(tmp_path / "a.parquet")
    typed.to_excel(tmp_path / "a.xlsx", index=False)
    recent.assign(promo=recent.promo.astype(str).str.upper()).to_csv(tmp_path / "a.csv")
    recent.assign(promo=recent.promo * 1).to_csv(tmp_path / "a.csv.gz", sep=";")
    for source in (typed, *tmp_path.glob("a.*")):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "training saw no|.*missing")
            found = forecaster.forecast(source).values
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_label_means_the_same_in_a_table_that_has_not_shown_it(run):
    table = kinds.events()
    table.to_csv("all.csv", index=False)
    table[table.date >= kinds.DAYS[20]].to_csv("recent.csv", index=False)
    run(f"train all.csv --target sales --future event {SIZES}")
    run("forecast model.pt all.csv -o all.json")
    assert "warning" not in run("forecast model.pt recent.csv -o recent.json")
    pd.testing.assert_frame_equal(pd.read_json("recent.json"), pd.read_json("all.json"), rtol=1e-5)


def test_an_earlier_checkpoint_exports_with_its_labels_own_scales(tmp_path):
    shapes = Forecaster.load(FORMAT2 / "labels.pt").export(tmp_path / "model.pt2")
    assert shapes["future"] == (2, 1) and shapes["future_std"] == (2,)


def test_the_target_is_no_id_and_no_counter():
    table = pd.DataFrame({"item": np.repeat([3, 5, 4], 20), "t": np.arange(60), "y": 1.5})
    for target in ("item", "t"):
        config = TrainConfig(target=target, lookback=12, horizon=2, epochs=1, model_args=DEMAND)
        with pytest.warns():
            forecast = train(table, config).forecaster.forecast(table)
        assert forecast.columns == (target,)
