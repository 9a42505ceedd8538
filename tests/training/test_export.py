"""An exported graph repeats `forecast`, with no help from tsfast."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

from tsfast.cli import main
from tsfast.training import Forecaster, TrainConfig, train
from tsfast.training.exporting.graph import Graph

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOOKBACK, HORIZON = 24, 4
DEMAND = {"d_model": 4, "depth": 1, "width": 4}
ARGUMENTS = {
    "patchmixer": {"d_model": 4},
    "nbeats": {"width": 4, "blocks": 2},
    "nbeats-interpretable": {"width": 4},
    "dlinear": {},
    "demand": DEMAND | {"non_negative": True},
    "demand-quantile": DEMAND | {"branch_dim": 2, "fused_dim": 2},
}


def wide(level=1000.0):
    steps = np.arange(160)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=160)})
    return table.assign(load=level + 20 * np.sin(steps / 2), température=np.cos(steps / 3) - 0.5)


def long():
    random = np.random.default_rng(0)
    stores = [
        wide(level).assign(
            store=name,
            region=region,
            price=random.normal(level / 10, 1, 160),
            event=random.choice(["", "fair", "sale"], 160),
        )
        for name, region, level in [("a", "north", 50), ("b", "south", 900), ("c", "north", 200)]
    ]
    return pd.concat(stores, ignore_index=True)


def fit(table, model, path=None, **settings):
    settings |= {"target": "load"} if "demand" in model else {}
    sizes = {"lookback": LOOKBACK, "horizon": HORIZON, "epochs": 1}
    config = TrainConfig(model=model, model_args=ARGUMENTS[model], **sizes, **settings)
    return train(table, config, path, device="cpu").forecaster


def session(path):
    found = onnxruntime.InferenceSession(path)
    metadata = found.get_modelmeta().custom_metadata_map
    return found, {key: json.loads(value) for key, value in metadata.items()}


@pytest.mark.parametrize("model", ARGUMENTS)
def test_each_model_forecasts_from_plain_rows(model, tmp_path):
    table = wide()
    forecaster = fit(table, model)
    forecaster.export(tmp_path / "model.onnx")
    onnx, metadata = session(tmp_path / "model.onnx")
    assert [(one.name, one.shape) for one in onnx.get_inputs()] == [("history", ["batch", 24, 2])]
    assert metadata["columns"] == ["load", "température"] and metadata["step_seconds"] == 86400
    table.loc[[140, 150], "load"] = np.nan
    tables = [table[:end] for end in (160, 100, 155)]
    history = np.stack([one[metadata["columns"]][-LOOKBACK:] for one in tables]).astype("float32")
    point, *quantiles = onnx.run(None, {"history": history})
    for index, one in enumerate(tables):
        expected = forecaster.forecast(one)
        assert metadata["forecast_columns"] == list(expected.columns)
        np.testing.assert_allclose(point[index], expected.values, rtol=1e-5, atol=1e-4)
        for place, level in enumerate(metadata["quantiles"]):
            found = quantiles[0][index, place]
            np.testing.assert_allclose(found, expected.quantiles[level], rtol=1e-5)
    assert str(Path(__file__).parents[2]).encode() not in (tmp_path / "model.onnx").read_bytes()


def test_a_long_table_with_covariates_from_inputs_made_by_hand(tmp_path):
    table = long()
    forecaster = fit(table, "demand-quantile", future=("event", "price"), static=("region",))
    forecaster.export(tmp_path / "model.onnx")
    onnx, metadata = session(tmp_path / "model.onnx")
    table.loc[table.date >= table.date[160 - HORIZON], ["load", "température"]] = np.nan
    table.loc[table.store == "b", "price"] = 5.0  # It does not vary.
    table = table[(table.store != "c") | (table.date >= table.date[140])]  # It is short.
    labels, rows = metadata["labels"], []
    assert metadata["future_scale_columns"] == ["price"]
    for _, store in table.groupby("store"):
        past, ahead = store[:-HORIZON], store[-HORIZON:]
        values = past[metadata["columns"]].to_numpy()
        row = {
            "history": np.r_[np.full((LOOKBACK, 2), np.nan), values][-LOOKBACK:],
            "mean": values.mean(0),
            "std": values.std(0),
            "future": np.c_[ahead.event.map(labels["event"].index), ahead.price],
            "future_mean": [past.price.mean()],
            "future_std": [past.price.std(ddof=0)],
            "static": [labels["region"].index(store.region.iloc[0])],
        }
        rows.append(row)
    inputs = {name: np.float32([row[name] for row in rows]) for name in metadata["inputs"]}
    expected = forecaster.forecast(table).values.reshape(3, HORIZON, 1)
    np.testing.assert_allclose(onnx.run(None, inputs)[0], expected, rtol=1e-5)
    np.testing.assert_allclose(onnx.run(None, forecaster.export_inputs(table))[0], expected, 1e-5)


def test_a_pt2_file_runs_without_tsfast(tmp_path):
    table = long().drop(columns=["region", "price", "event"])
    forecaster = fit(table, "patchmixer")
    for _ in range(2):  # It is no checkpoint, so it may be replaced.
        forecaster.export(tmp_path / "model.pt2", non_negative=True)
    np.savez(tmp_path / "inputs.npz", **forecaster.export_inputs(table))
    script = """
import json, sys, numpy, torch
sys.modules["tsfast"] = None
files = {"metadata.json": ""}
module = torch.export.load("model.pt2", extra_files=files).module()
inputs = {name: torch.tensor(values) for name, values in numpy.load("inputs.npz").items()}
assert json.loads(files["metadata.json"])["inputs"] == ["history", "mean", "std"]
numpy.save("forecast.npy", module(inputs.pop("history"), **inputs).numpy())
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = forecaster.forecast(table, non_negative=True).values
    assert expected.min() == 0
    found = np.load(tmp_path / "forecast.npy").reshape(-1, 2)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    assert str(Path(__file__).parents[2]).encode() not in (tmp_path / "model.pt2").read_bytes()


def test_a_large_level_is_refused_in_float32_and_the_cure_works(tmp_path, capsys):
    table, output = wide(1e9), tmp_path / "model.onnx"
    forecaster = fit(table, "dlinear", tmp_path / "model.pt")
    command = ["export", str(tmp_path / "model.pt"), "-o", str(output)]
    assert main(command) == 1 and not output.exists()
    assert "'load' is off by" in (error := capsys.readouterr().err) and "--dtype float64" in error
    assert main([*command, "--dtype", "float64"]) == 0
    assert "history     [batch, 24, 2]" in capsys.readouterr().out
    inputs = forecaster.export_inputs(table, dtype="float64")
    inputs["history"][..., 1] = np.nan
    (found,) = session(output)[0].run(None, inputs)
    np.testing.assert_allclose(
        found[0, :, 0] - 1e9, forecaster.forecast(table).values[:, 0] - 1e9, atol=1e-3
    )
    assert np.isnan(found[..., 1]).all()


def test_a_wrong_graph_replaces_nothing(tmp_path, monkeypatch):
    genuine, output = Graph.forward, tmp_path / "model.pt2"
    monkeypatch.setattr(Graph, "forward", lambda self, history: genuine(self, history) + 0.01)
    output.write_text("earlier")
    with pytest.raises(ValueError, match="'température' is off by"):
        fit(wide(), "dlinear").export(output)
    assert output.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 1


def test_the_forecaster_is_left_as_it_was(tmp_path):
    forecaster = fit(wide(), "patchmixer")
    before, state = forecaster.forecast(wide()).values, torch.get_rng_state()
    forecaster.export(tmp_path / "model.pt2")
    assert torch.equal(state, torch.get_rng_state())
    assert all(parameter.requires_grad for parameter in forecaster.model.parameters())
    assert np.array_equal(forecaster.forecast(wide()).values, before)


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_a_released_checkpoint_exports(folder, tmp_path):
    folder = Path(__file__).parents[1] / "released" / folder
    forecaster = Forecaster.load(folder / "demand-quantile.pt", "cpu")
    forecaster.export(tmp_path / "model.pt2")
    inputs = forecaster.export_inputs(folder / "table.csv")
    point, _ = torch.export.load(tmp_path / "model.pt2").module()(torch.tensor(inputs["history"]))
    expected = pd.read_csv(folder / "demand-quantile.csv").load
    np.testing.assert_allclose(point.flatten(), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.pt", "No such file"),
        ("text.pt", "is not a checkpoint"),
        ("model.pt -o model.pt", "would destroy model.pt"),
        ("model.pt -o other.pt2", "would destroy a checkpoint"),
        ("model.pt -o model.bin", ".onnx or .pt2"),
        ("model.pt -o no/folder.onnx", "create the folder"),
    ],
)
def test_a_wrong_file_is_named(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    checkpoint = (Path(__file__).parents[1] / "released/format2/patchmixer.pt").read_bytes()
    for name, content in {"model.pt": checkpoint, "other.pt2": checkpoint, "text.pt": b"a"}.items():
        Path(name).write_bytes(content)
    assert main(["export", *arguments.split()]) == 1
    assert words in capsys.readouterr().err
    assert Path("model.pt").read_bytes() == Path("other.pt2").read_bytes() == checkpoint
