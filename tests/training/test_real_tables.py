"""The tables that forecasters have, from the file to the forecast."""

import os
import pickle
import shutil
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tsfast.training import Forecaster, TrainConfig, read_csv, train
from tsfast.training.loop import Loop
from tsfast.training.networks import MODELS

FORMAT1 = Path(__file__).parent / "format1"
QUICK = "--model dlinear --epochs 1"
TINY_DEMAND = "--set d_model=4 --set depth=1 --set width=8 --set dropout=0"


def daily(rows=120, level=100, start="2023-01-02", **columns):
    noise = np.random.default_rng(rows).normal(size=rows) / 100
    y = level * (1 + np.sin(np.arange(rows) * 2 * np.pi / 7) / 5 + noise)
    return pd.DataFrame({**columns, "ds": pd.date_range(start, periods=rows), "y": y})


def forecast_of(run, table, flags=QUICK):
    table.to_csv("data.csv", index=False)
    run.told = run(f"train data.csv --overwrite {flags}") + run("forecast model.pt data.csv")
    return pd.read_csv("forecast.csv")


def test_each_series_goes_on_from_its_own_end_and_level(run):
    parts = [
        daily(120, 1, sku="a"),
        daily(90, 5000, "2020-03-01", sku="=b"),
        daily(20, 30, sku="c"),
    ]
    forecast = forecast_of(
        run, pd.concat(parts), "--model dlinear --horizon 7 --lr 0.01 --epochs 6"
    )
    assert list(forecast) == ["sku", "ds", "y"] and list(forecast.sku[::7]) == ["a", "'=b", "c"]
    for part, (_, rows) in zip(parts, forecast.groupby("sku", sort=False), strict=True):
        assert list(pd.to_datetime(rows.ds)) == list(part.ds[-7:] + pd.Timedelta(days=7))
        np.testing.assert_allclose(rows.y, part.y[-7:], rtol=0.15)
    new = daily(70, 1e6)  # unknown to the model, and with no id
    frame = Forecaster.load("model.pt").forecast(new).to_frame()
    np.testing.assert_allclose(frame.y, new.y[-7:], rtol=0.1)
    run("forecast model.pt data.csv --plot plot.png")
    assert Path("plot.png").stat().st_size


def test_thousands_of_series_with_step_numbers(run):
    lengths = 12 + np.arange(2000) % 5
    steps = np.concatenate([np.arange(1, length + 1) for length in lengths])
    table = pd.DataFrame(
        {"unique_id": np.arange(2000).repeat(lengths), "ds": steps, "y": steps * 1.5}
    )
    forecast = forecast_of(run, table, f"{QUICK} --horizon 2 --batch-size 4096")
    assert list(forecast.unique_id) == list(np.arange(2000).repeat(2))
    assert list(forecast.ds) == list((lengths[:, None] + [1, 2]).ravel())


def test_no_window_crosses_series_and_held_out_rows_do_not_train():
    table = pd.concat([daily(100, id="a"), daily(80, id="b")], ignore_index=True)
    config = TrainConfig(model="dlinear", lookback=14, horizon=7, epochs=1, uncertainty_ratio=0.1)
    first = train(table, config)
    table.loc[80:99, "y"] *= 3  # a's test rows, which lie just before b's first
    second = train(table, config)
    assert first.best.train_loss == second.best.train_loss
    assert first.test.windows == (20 - 6) + (16 - 6) and first.test.mae < second.test.mae


def test_future_and_static_inputs_drive_the_forecast(run):
    random, parts = np.random.default_rng(0), []
    for store in range(4):
        promo = random.random(90) < 0.4
        part = daily(90, store=store, kind="xy"[store % 2], promo=np.where(promo, "yes", "no"))
        parts.append(part.assign(y=np.where(np.arange(90) < 85, 100 + 50 * promo, np.nan)))
    table = pd.concat(parts)
    flags = f"--future promo --static kind,store --lookback 16 --epochs 6 --lr 0.005 {TINY_DEMAND}"
    forecast, ahead = forecast_of(run, table, flags), table[table.y.isna()]
    assert list(forecast) == ["store", "ds", "y"] and list(pd.to_datetime(forecast.ds)) == list(
        ahead.ds
    )
    by_promo = forecast.y.groupby(ahead.promo.to_numpy()).mean()
    np.testing.assert_allclose(by_promo[["no", "yes"]], [100, 150], atol=15)

    model = Forecaster.load("model.pt")
    with pytest.warns(match="training saw no 'z' in column 'kind'"):
        assert not np.allclose(model.forecast(table.assign(kind="z")).values[:, 0], forecast.y)
    assert len(model.forecast(table[table.ds < "2023-03-30"]).values) == 4 * 2
    with pytest.raises(ValueError, match="add up to 5 rows at the end"):
        model.forecast(table.dropna())
    assert "is not --static" in run("train data.csv --static promo --overwrite", fails=True)
    assert "--model demand" in run(f"train data.csv --future promo {QUICK} --overwrite", fails=True)


@pytest.mark.parametrize(
    ("model", "rows"), [*((model, 14) for model in MODELS), ("dlinear", 7), ("dlinear", 239)]
)
def test_the_defaults_are_fitted_to_a_short_table(run, model, rows):
    small = "--set width=8" if model.startswith("nbeats") else ""
    forecast = forecast_of(run, daily(rows), f"--model {model} --epochs 1 {small}")
    assert forecast.y.notna().all() and (rows == 239 or "too few for the defaults" in run.told)


def test_what_the_user_gave_is_never_fitted(run):
    assert len(forecast_of(run, daily(144), f"{QUICK} --horizon 24")) == 24
    forecast_of(run, daily(144), f"{QUICK} --lookback 96")
    assert Forecaster.load("model.pt").lookback == 96
    assert "resuming" in run("train data.csv --model dlinear --lookback 96 --epochs 2 --resume")
    assert "leave out --lookback" in run(
        f"train data.csv {QUICK} --horizon 96 --overwrite", fails=True
    )
    assert (
        train(daily(144), TrainConfig(model="dlinear", horizon=24, epochs=1)).forecaster.horizon
        == 24
    )
    forecast_of(run, daily(240))
    assert (Forecaster.load("model.pt").lookback, "too few" in run.told) == (96, False)


def test_dead_and_thin_columns_are_told_and_the_rest_forecast(run):
    table, row = daily(), np.arange(120)
    table = table.assign(
        old=table.y.where(row < 60), new=table.y.where(row > 110), thin=table.y.where(row % 10 == 9)
    )
    assert list(forecast_of(run, table)) == ["ds", "y", "thin"]
    assert " nan" not in run.told
    for told in (
        "training rows of 'new'",
        "rows of 'old'",
        "'thin': the last 28 rows are mostly missing",
    ):
        assert told in run.told


def test_forecasts_can_be_kept_at_zero_or_above(run):
    table = daily().assign(y=np.random.default_rng(0).poisson(0.2, 120))
    free = forecast_of(run, table)
    assert free.y.min() < 0 and "goes below 0, and the data never does: --non-negative" in run.told
    run("forecast model.pt data.csv --non-negative")
    np.testing.assert_array_equal(pd.read_csv("forecast.csv").y, free.y.clip(0))
    free_score = Forecaster.load("model.pt").score(table)
    np.testing.assert_array_equal(
        forecast_of(run, table, f"{QUICK} --non-negative").y, free.y.clip(0)
    )
    assert Forecaster.load("model.pt").score(table).mae < free_score.mae


def test_the_checkpoint_remembers_how_its_table_was_read(run):
    table = daily(100).query("ds.dt.day_of_week < 6").assign(y=lambda t: 1000 + 10 * t.index)
    table.loc[table.index[-2], "y"] = 0
    rows = [
        f"{day:%d/%m/%Y};{y:,}".replace(",", ".") for day, y in zip(table.ds, table.y, strict=True)
    ]
    for name, kept in (("all", rows), ("few", rows[-9:-3] + rows[-2:])):
        Path(f"{name}.csv").write_bytes(
            "\n".join(["report;2023", "день;сбыт", *kept]).encode("cp1251")
        )
    flags = "--header-line 2 --encoding cp1251 --decimal , --missing 0 --lookback 8 --horizon 6"
    run(f"train all.csv {QUICK} {flags}")
    assert "warning" not in run("forecast model.pt few.csv")
    series = Forecaster.load("model.pt").read("few.csv")
    np.testing.assert_array_equal(
        series.values[:, 0], [*table.y[-9:-3], np.nan, np.nan, table.y.iloc[-1]]
    )
    days = pd.to_datetime(pd.read_csv("forecast.csv")["день"])
    assert [day.day_of_week for day in days] == [2, 3, 4, 5, 0, 1]


def test_the_baselines_and_mase():
    table = daily(200)
    with pytest.warns(match="worse than the seasonal naive forecast"):
        scores = train(table, TrainConfig(model="dlinear", lookback=5, horizon=10, epochs=1)).test
    y, steps = table.y.to_numpy(), np.arange(10)
    error = np.mean([np.abs(y[t + steps] - y[t - 7 + steps % 7]) for t in range(160, 191)])
    scale = np.abs(y[7:160] - y[:153]).mean()
    assert scores.season == 7 and "seasonal naive (7)" in str(scores)
    assert scores.seasonal_column_mae["y"] == pytest.approx(error, rel=1e-5)
    assert scores.seasonal_mase == pytest.approx(error / scale, rel=1e-5)
    assert scores.mase == pytest.approx(scores.column_mae["y"] / scale)


def test_the_output_follows_its_extension(run):
    openpyxl = pytest.importorskip("openpyxl")
    table = pd.concat([daily(id="=1+1"), daily(id="007")]).rename(columns={"y": "@y"})
    expected = forecast_of(run, table)
    run("forecast model.pt data.csv -o -")
    assert run.out == Path("forecast.csv").read_text()
    readers = {
        "tsv": pd.read_table,
        "parquet": pd.read_parquet,
        "xlsx": pd.read_excel,
        "json": pd.read_json,
    }
    for suffix, read in readers.items():
        run(f"forecast model.pt data.csv -o f.{suffix}")
        written = read(f"f.{suffix}")
        np.testing.assert_allclose(written.iloc[:, 2], expected.iloc[:, 2])
        assert list(pd.to_datetime(written.ds)) == list(pd.to_datetime(expected.ds))
    cells = openpyxl.load_workbook("f.xlsx").active["A"]
    assert {(cell.value, cell.data_type) for cell in cells[1:]} == {("=1+1", "s"), ("007", "s")}
    assert "end f.xls in .csv" in run("forecast model.pt data.csv -o f.xls", fails=True)


def test_an_output_loses_nothing(run, monkeypatch):
    forecast_of(run, daily())
    for name in ("other.pt", "other", "other.png"):
        shutil.copy("model.pt", name)
        flag = "--plot" if name.endswith("png") else "-o"
        assert "destroy a checkpoint" in run(
            f"forecast model.pt data.csv {flag} {name}", fails=True
        )
        assert Path(name).read_bytes() == Path("model.pt").read_bytes()
    for name, command in (
        ("forecast.csv", "forecast model.pt data.csv"),
        ("model.pt", f"train data.csv {QUICK} --overwrite"),
    ):
        os.chmod(name, 0o600)
        run(command)
        assert stat.S_IMODE(os.stat(name).st_mode) == 0o600
        os.chmod(name, 0o400)
        assert f"{name} is read-only" in run(command, fails=True)
        assert "is a folder" in run(f"{command} -o new/", fails=True) and not Path("new").exists()

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    assert "cannot write f.csv: No space" in run("forecast model.pt data.csv -o f.csv", fails=True)


def test_running_out_of_memory_names_a_flag(run, monkeypatch):
    daily().to_csv("data.csv", index=False)
    monkeypatch.setattr(Loop, "step", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "out of memory: lower --batch-size" in run(f"train data.csv {QUICK}", fails=True)


def test_a_checkpoint_of_format_1_reads_its_table_as_it_did(run):
    """It took the date's parts and a -9999 for data, and the newest row for the first."""
    table, checkpoint = FORMAT1 / "date_parts.csv", shutil.copy(FORMAT1 / "date_parts.pt", ".")
    assert "took it for data" in run(f"forecast {checkpoint} {table}")
    expected = pd.read_csv(FORMAT1 / "date_parts_forecast.csv")
    pd.testing.assert_frame_equal(pd.read_csv("forecast.csv"), expected, rtol=1e-5)
    assert Forecaster.load(checkpoint).forecast(read_csv(table)).values.shape == (3, 4)
    flags = "--model dlinear --set kernel_size=3 --lookback 8 --horizon 3 --epochs 2 --resume"
    assert "resuming after epoch 1" in run(f"train {table} -o {checkpoint} {flags}")
    run(f"forecast {checkpoint} {table}")
    assert list(pd.read_csv("forecast.csv")) == list(expected)


def test_objects_pickled_by_the_first_release_still_work():
    series, result, forecast, config = pickle.loads((FORMAT1 / "objects.pickle").read_bytes())
    np.testing.assert_allclose(
        result.forecaster.forecast(series).values, forecast.values, rtol=1e-5
    )
    assert result.forecaster.score(series, range(32, 40)).mse == pytest.approx(result.test.mse)
    assert "naive" in str(result.test) and config == TrainConfig(seed=3)
    assert list(forecast.to_frame()) == ["step", "a"]


def test_a_plot_finds_a_font_or_says_once_what_to_install(run):
    forecast_of(run, daily().rename(columns={"y": "\u29ea"}))  # in STIX, but not in DejaVu
    assert "font" not in run("forecast model.pt data.csv --plot a.svg")
    assert 'id="STIX' in Path("a.svg").read_text()
    forecast_of(run, daily().rename(columns={"y": "\U0001e900\U00018b00"}))
    told = run("forecast model.pt data.csv --plot a.png")
    assert told.count("warning") == told.count("no installed font") == 1
