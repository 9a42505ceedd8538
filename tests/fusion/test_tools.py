"""An accelerated model beside the habits and the tools around PyTorch."""

import copy

import pytest
import torch
from torch import nn

import tsfast

from .blocks import encoder, tokens
from .comparing import assert_same_step, fused_ops, twins
from .layers import FAMILIES, Block, Reversible, ScaledPatches, series
from .revins import SwitchedByFlag

REVIN = FAMILIES["revin"][2]
KEEP_NO_INPUT = {
    **{name: FAMILIES[name] for name in ("revin", "revin-last", "revin-inverse", "embedding")},
    "revin-last-one-sample": (FAMILIES["revin-last"][0], lambda: series()[:1], REVIN),
    "revin-variant": (lambda: SwitchedByFlag().round_trip(), series, REVIN),
    "scaled-patches": FAMILIES["scaled-patches"],
    "even-mixer": (Block, lambda: torch.randn(3, 6, 9), {"patch_mixer"}),
}


def gradients(model):
    return {name: parameter.grad for name, parameter in model.named_parameters()}


@pytest.mark.parametrize("inference_tensor", [False, True])
@pytest.mark.parametrize("family", KEEP_NO_INPUT)
def test_a_rollout_may_shift_its_window_in_place(family, inference_tensor):
    build, make_input, ops = KEEP_NO_INPUT[family]
    own, fused = twins(build().eval())
    start = make_input()

    def rollout(model):
        with torch.inference_mode(inference_tensor):
            window = start.clone()
        loss = 0
        for _ in range(3):
            loss = loss + model(window).square().mean()
            with torch.inference_mode(inference_tensor):
                window.copy_(1.5 * window.roll(-1, 1) + 1)
        loss.backward()
        return loss, gradients(model)

    with fused_ops() as ran:
        actual = rollout(fused)
    assert ran == ops
    torch.testing.assert_close(actual, rollout(own), rtol=1e-4, atol=1e-5)


def test_a_forecast_may_be_overwritten_after_its_denorm():
    def call(layer, x):
        forecast = layer(x, "norm").tanh() + 1
        restored = layer(forecast, "denorm")
        forecast.zero_()
        return restored

    assert_same_step(*twins(Reversible()), series(), REVIN, call)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("build", "make_input"), [(ScaledPatches, series), (encoder, tokens)])
def test_the_same_layers_are_quantised(build, make_input):
    quantization = pytest.importorskip("torch.ao.quantization")
    own, fused = (quantization.quantize_dynamic(m, {nn.Linear}) for m in twins(build().eval()))
    assert list(map(type, fused.modules())) == list(map(type, own.modules()))
    assert not any(isinstance(module, nn.Linear) for module in fused.modules())
    x = make_input()
    assert (fused(x) - own(x)).norm() < 1e-2 * own(x).norm()  # Rounding can move an 8-bit step.


def test_a_layer_is_still_found_by_its_exact_type():
    conv = tsfast.accelerate(nn.Conv1d(4, 4, 3, groups=4))
    assert type(conv) is not nn.Conv1d
    assert type(conv) == nn.Conv1d == type(conv) and type(conv) in {nn.Conv1d}  # noqa: E721
    assert type(conv) != nn.Conv2d  # noqa: E721


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_scripting_and_fx_get_the_stock_code():
    feed_forward = nn.Sequential(nn.Linear(9, 4), nn.GELU(), nn.Dropout(), nn.Linear(4, 2))
    model = nn.Sequential(Block(taps=3), nn.BatchNorm1d(6), feed_forward)
    own, fused = twins(model.eval(), fuse_dropout=True)
    x = torch.randn(2, 6, 9)
    assert torch.fx.symbolic_trace(fused).code == torch.fx.symbolic_trace(own).code
    torch.testing.assert_close(torch.jit.script(copy.deepcopy(fused))(x), own(x), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["patchmixer", "encoder"])
def test_offloaded_weights_are_fetched(name):
    accelerate = pytest.importorskip("accelerate")
    build, make_input, _ = FAMILIES.get(name, (encoder, tokens, None))
    own, fused = twins(build().eval())
    accelerate.cpu_offload(fused, torch.device("cpu"))
    assert all(parameter.is_meta for parameter in fused.parameters())
    x = make_input()
    with torch.no_grad(), tsfast.use_backend("cpu"):
        torch.testing.assert_close(fused(x), own(x), rtol=1e-4, atol=1e-5)
