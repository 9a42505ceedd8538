"""Small data and settings that the training tests share."""

from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from tsfast.training import TimeSeries, TrainConfig, read_table
from tsfast.training.ranks import Ranks
from tsfast.training.resolve import resolve_run
from tsfast.training.run import prepare

ROOT = Path(__file__).resolve().parents[2]
SMALL_ARGS = {
    "patchmixer": {"patch_len": 8, "stride": 4, "kernel_size": 3, "d_model": 8},
    "nbeats": {"blocks": 2, "width": 16, "layers": 2},
    "nbeats-interpretable": {"blocks": 2, "width": 16, "layers": 2},
    "dlinear": {"kernel_size": 5},
    "demand": {"d_model": 8, "depth": 1, "width": 16, "season": 12, "harmonics": 2},
    "demand-quantile": {
        "branches": ((4, 4, 3), (8, 8, 3)),
        "d_model": 8,
        "depth": 1,
        "branch_dim": 16,
        "fused_dim": 16,
        "width": 16,
        "season": 12,
        "harmonics": 2,
    },
}
# With 41 training windows: two steps of two batches, and one whose second batch is short.
EVERYTHING = {
    "batch_size": 7,
    "accumulate": 2,
    "schedule": "decay",
    "precision": "fp16",
    "clip_norm": 0.5,
    "uncertainty_ratio": 0.2,
    "anomaly_ratio": 0.2,
}
SHOP_INPUTS = {"future": ("price",), "static": ("region",)}


def waves(steps):
    angle = 2 * np.pi * np.asarray(steps) / 12
    return np.stack((1000 + 50 * np.sin(angle), -3 + 0.5 * np.cos(angle)), axis=1)


def make_series(rows=300, holes=0.0, times=None):
    """Two noisy waves of period 12, at very different levels."""
    random = np.random.default_rng(0)
    values = waves(range(rows)) + random.normal(size=(rows, 2)) * (2.5, 0.025)
    values[random.random(values.shape) < holes] = np.nan
    return TimeSeries(values, ("sales", "price"), times)


def small_config(model="dlinear", **settings):
    config = TrainConfig(model=model, model_args=SMALL_ARGS[model], lookback=24, horizon=6)
    target = "sales" if model.startswith("demand") else None
    return replace(
        config, **{"target": target, "epochs": 2, "batch_size": 32, "lr": 1e-2} | settings
    )


def make_shops(rows=40):
    """A long table of three series, with a future and a static column."""
    random = np.random.default_rng(0)
    table = {
        "shop": np.repeat(["a", "b", "c"], rows),
        "date": np.tile(pd.date_range("2024-01-01", periods=rows), 3),
        "sales": waves(range(3 * rows))[:, 0],
        "price": random.normal(size=3 * rows),
        "region": np.repeat(["north", "south", "north"], rows),
    }
    return read_table(pd.DataFrame(table), id_columns=["shop"], inputs=("price", "region"))


def make_loop(series, config, ranks=None, **options):
    ranks = ranks or Ranks(torch.device("cpu"))
    return prepare(resolve_run(series, config), ranks, **options).loop


def outcome(loop, epochs):
    """Runs some epochs, and gives every number that they change."""
    for _ in range(epochs):
        loop.run_epoch()
    state = loop.state_dict()
    history = [astuple(epoch) for epoch in without_times(loop.history)]
    return state | {"optimizer": state["optimizer"]["state"], "history": history}


def step_gradient(loop, indices):
    """The gradient that the optimiser is given in one step."""
    seen = []
    parameters = list(loop.network.parameters())
    hook = loop.optimizer.adamw.register_step_pre_hook(
        lambda *_: seen.append(torch.cat([p.grad.flatten() for p in parameters]))
    )
    loop.step(indices)
    hook.remove()
    return seen[0]


def without_times(history):
    return [replace(epoch, seconds=0) for epoch in history]
