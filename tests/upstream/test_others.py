"""granite-tsfm and pypots."""

import pytest
import torch

from tests.fusion.comparing import assert_same_step, twins

REVIN = {"revin_norm", "revin_denorm"}


def windows():
    return 2 * torch.randn(4, 32, 3) + 1


@pytest.mark.parametrize("training", [True, False])
def test_tiny_time_mixer(training):
    package = pytest.importorskip("tsfm_public.models.tinytimemixer")
    config = package.TinyTimeMixerConfig(
        num_input_channels=3, context_length=32, prediction_length=6, d_model=16, num_layers=1
    )
    own, fused = twins(package.TinyTimeMixerForPrediction(config).train(training))
    ops = {*REVIN, "patch_embed", "layer_norm", "softmax_gate", "feed_forward"}
    ops |= {"dropout"} if training else set()
    assert_same_step(own, fused, windows(), ops, lambda model, x: model(x).prediction_outputs)


@pytest.mark.parametrize("training", [True, False])
def test_modern_tcn(training):
    package = pytest.importorskip("pypots.nn.modules.moderntcn")
    model = package.BackboneModernTCN(32, 3, 3, 8, 4, 2, 1, [1], [13], [5], [4])
    ops = {"patch_embed", "depthwise_conv1d", "pointwise_conv1d", "batch_norm", "dropout"}
    assert_same_step(*twins(model.train(training)), windows().mT, ops)


@pytest.mark.parametrize(("masked", "ops"), [(False, REVIN), (True, {"revin_denorm"})])
def test_the_revin_of_pypots(masked, ops):
    def round_trip(layer, x):
        hidden = layer(x, torch.ones_like(x) if masked else None, mode="norm")
        return layer(hidden.tanh()[:, :6], mode="denorm")

    layer = pytest.importorskip("pypots.nn.modules.revin").RevIN(3)
    assert_same_step(*twins(layer), windows(), ops, round_trip)
