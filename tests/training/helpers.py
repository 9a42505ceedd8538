"""Small data and settings that the training tests share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from tsfast.training import TimeSeries, TrainConfig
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


def make_loop(series, config, ranks=None):
    return prepare(resolve_run(series, config), ranks or Ranks(torch.device("cpu"))).loop


def step_gradient(loop, indices):
    """The gradient that the optimiser is given in one step."""
    seen = []
    parameters = list(loop.network.parameters())
    hook = loop.optimizer.register_step_pre_hook(
        lambda *_: seen.append(torch.cat([p.grad.flatten() for p in parameters]))
    )
    loop.step(indices)
    hook.remove()
    return seen[0]


def without_times(history):
    return [replace(epoch, seconds=0) for epoch in history]
