import numpy as np
import pytest
import torch

import tsfast
from tests.fusion.comparing import assert_same_step, fused_ops, twins

neuralforecast = pytest.importorskip("neuralforecast")
models = pytest.importorskip("neuralforecast.models")
pd = pytest.importorskip("pandas")

REVIN = {"revin_norm", "revin_denorm"}
PATCHTST = {"patch_len": 8, "stride": 4, "hidden_size": 16, "n_heads": 2, "encoder_layers": 1}
ENCODER = {"patch_embed", "attention", "batch_norm"}
CASES = {
    "PatchTST": ("PatchTST", PATCHTST, {*REVIN, *ENCODER}),
    "PatchTST-affine": (
        "PatchTST",
        {**PATCHTST, "revin_affine": True, "revin_subtract_last": False},
        {*REVIN, *ENCODER},
    ),
    "PatchTST-no-revin": ("PatchTST", {**PATCHTST, "revin": False}, ENCODER),
    "TSMixer": ("TSMixer", {"n_series": 3}, REVIN),
    "TimeMixer": (
        "TimeMixer",
        {"n_series": 3, "d_model": 8, "e_layers": 1},
        {*REVIN, "decompose", "feed_forward"},
    ),
    "RMoK": ("RMoK", {"n_series": 3}, REVIN),
    # These two write their RevIN inline.
    "iTransformer": ("iTransformer", {"n_series": 3, "hidden_size": 16, "d_ff": 16}, REVIN),
    "TimeXer": (
        "TimeXer",
        {"n_series": 3, "hidden_size": 16, "d_ff": 16, "patch_len": 17},
        {*REVIN, "patch_embed"},
    ),
}


def build(case, **more):
    name, settings, _ = CASES[case]
    return getattr(models, name)(h=6, input_size=34, **settings, **more)


def forward(model, x):
    if isinstance(model, (models.iTransformer, models.TimeXer)):
        x = x.detach()  # Their own code divides in place, and so has no gradient for its input.
    exogenous = dict.fromkeys(("hist_exog", "futr_exog", "stat_exog"))
    return model({"insample_y": x, "insample_mask": torch.ones_like(x), **exogenous})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("training", [True, False])
def test_outputs_and_gradients(case, training):
    own, fused = twins(build(case).train(training))
    x = 2 * torch.randn(4, 34, 3 if own.MULTIVARIATE else 1) + 1
    assert_same_step(own, fused, x, CASES[case][2], forward, and_others=True)


@pytest.mark.parametrize("case", ["PatchTST", "TSMixer"])
def test_a_short_fit_then_save_and_load(case, waves, quiet_lightning):
    frame = pd.DataFrame(waves).melt(var_name="unique_id", value_name="y", ignore_index=False)
    frame = frame.reset_index(names="ds")

    def fit(prepare):
        model = build(
            case, max_steps=6, windows_batch_size=16, optimizer=torch.optim.SGD, **quiet_lightning
        )
        forecaster = neuralforecast.NeuralForecast([prepare(model)], freq=1)
        forecaster.fit(frame)
        return forecaster

    with fused_ops() as ran:
        fused = fit(tsfast.accelerate)
    assert ran >= CASES[case][2]
    expected = fit(lambda model: model).predict()[case]
    np.testing.assert_allclose(fused.predict()[case], expected, rtol=1e-4, atol=1e-5)
    fused.save("saved")
    loaded = neuralforecast.NeuralForecast.load("saved")
    np.testing.assert_allclose(loaded.predict()[case], expected, rtol=1e-4, atol=1e-5)
