import math

import torch

from tsfast import models

LOOKBACK, HORIZON, PERIOD = 24, 8, 8

_DEMAND = {"d_model": 8, "depth": 1, "width": 16, "season": PERIOD, "dropout": 0.0}
_POINT = {**_DEMAND, "patch_len": 8, "stride": 4}
_QUANTILE = {**_DEMAND, "branches": [[4, 4, 3], [8, 4, 5]], "branch_dim": 16, "fused_dim": 16}
_SIDE_INPUTS = {"num_exog": 2, "num_static": 3}
_NBEATS = {"blocks": 2, "width": 32, "layers": 2}

# Every model, small, with each of its options in at least one variant.
VARIANTS = {
    "nbeats-generic": (models.NBeats, _NBEATS),
    "nbeats-interpretable": (
        models.NBeats,
        {**_NBEATS, "stacks": ["trend", "seasonality"], "revin": True},
    ),
    "dlinear": (models.DLinear, {"kernel_size": 5}),
    "dlinear-individual": (models.DLinear, {"kernel_size": 4, "individual": True}),
    "point": (models.DemandPointForecaster, _POINT),
    "point-mlp-strides": (
        models.DemandPointForecaster,
        {**_POINT, "head": "mlp", "patcher": "strides"},
    ),
    "point-offsets-side": (
        models.DemandPointForecaster,
        {**_POINT, **_SIDE_INPUTS, "patcher": "offsets"},
    ),
    "quantile": (models.DemandQuantileForecaster, _QUANTILE),
    "quantile-gated-side": (
        models.DemandQuantileForecaster,
        {**_QUANTILE, **_SIDE_INPUTS, "fusion": "gated", "exog_units": "raw"},
    ),
}


def build(variant, num_features=1, horizon=HORIZON, **changes):
    kind, arguments = VARIANTS[variant]
    sizes = {"num_features": num_features, "lookback": LOOKBACK, "horizon": horizon}
    return kind(**sizes, **{**arguments, **changes})


def side_inputs(model, batch, fill=torch.randn):
    inputs = {}
    if getattr(model, "num_exog", 0):
        inputs["future_exog"] = fill(batch, model.horizon, model.num_exog)
    if getattr(model, "num_static", 0):
        inputs["static"] = fill(batch, model.num_static)
    return inputs


def seasonal_windows(count, noise=0.0):
    """Histories and futures, `[count, steps, 1]`, of waves of random phase, slope and level."""
    steps = torch.arange(LOOKBACK + HORIZON)[:, None]
    phase, slope, level = torch.rand(3, count, 1, 1)
    series = (2 * math.pi * (steps / PERIOD + phase)).sin() + 0.1 * (slope - 0.5) * steps + level
    return (series + noise * torch.randn_like(series)).split([LOOKBACK, HORIZON], dim=1)


def fit(model, loss_on_new_batch, steps=120, lr=1e-2):
    optimizer = torch.optim.Adam(model.parameters(), lr, fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * min(1, 2 * (1 - step / steps))
        optimizer.zero_grad()
        loss_on_new_batch().backward()
        optimizer.step()
    return model.eval().requires_grad_(False)


def perturb(model, scale=0.1):
    """Moves the parameters off starting values, such as zeros, that would hide a mistake."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(scale * torch.randn_like(parameter))
    return model
