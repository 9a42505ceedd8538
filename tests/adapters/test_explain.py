import pytest
import torch
from torch import nn

import tsfast

from .comparing import statuses
from .layers import HORIZON, PATCH, STRIDE, WIDTH, MixerModel, series


class InlinePatches(nn.Module):
    def __init__(self):
        super().__init__()
        self.patch_len, self.stride = PATCH, STRIDE
        self.pad = nn.ReplicationPad1d((1, 2))
        self.stages = nn.Sequential(nn.Linear(PATCH, WIDTH))

    def forward(self, x):
        return self.stages(self.pad(x.mT).unfold(2, self.patch_len, self.stride))


class InlineNormalisation(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Tanh()

    def forward(self, x):
        level = x.mean(1, keepdim=True).detach()
        spread = torch.sqrt(x.var(1, correction=0, keepdim=True) + 1e-5)
        return self.body((x - level) / spread)[:, :HORIZON] * spread + level


def test_the_report_follows_the_model_through_accelerate_and_restore():
    model = MixerModel()
    paths = ["", "revin_layer", "PatchMixer_blocks.0", "PatchMixer_blocks.1"]
    assert statuses(model) == dict.fromkeys(paths, "fusable")
    assert type(model) is MixerModel
    tsfast.accelerate(model).PatchMixer_blocks[1].Resnet[0].register_forward_hook(print)
    assert str(tsfast.explain(model)).splitlines() == [
        "fused   (model) [MixerModel]: PatchMixerAdapter on the cpu back end",
        "fused   revin_layer [Reversible]: RevINAdapter on the cpu back end",
        "fused   PatchMixer_blocks.0 [Block]: MixerBlockAdapter on the cpu back end",
        "left    PatchMixer_blocks.1 [Block]: `Resnet.0` has hooks, which would be lost",
        "3 fused, 1 left",
    ]
    assert "3 that tsfast.accelerate(model) would fuse" in str(
        tsfast.explain(tsfast.restore(model))
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_precision_that_is_not_fused_is_not_reported_as_fused(dtype):
    report = tsfast.explain(tsfast.accelerate(MixerModel()).to(dtype))
    assert len(report) == 4
    assert all(entry.status == "left" and str(dtype) in entry.reason for entry in report)


def test_the_edit_for_inline_patches_gives_the_same_tokens():
    model, x = InlinePatches(), series()
    (entry,) = tsfast.explain(model)
    assert entry.status == "left" and len(entry.edit.splitlines()) == 2
    scope = {"tsfast": tsfast, "self": model, "x": x}
    exec(entry.edit, scope)
    torch.testing.assert_close(scope["x"], model(x))


def test_the_edit_for_inline_normalisation_gives_the_same_forecast():
    model, x = InlineNormalisation(), series()
    (entry,) = tsfast.explain(model)
    before, after = entry.edit.splitlines()
    scope = {"tsfast": tsfast, "x": x}
    exec(f"{before}\ny = x.tanh()[:, :{HORIZON}]\n{after}", scope)
    torch.testing.assert_close(scope["y"], model(x))


def test_tsfast_layers_are_listed_and_not_touched():
    model = tsfast.accelerate(nn.ModuleList([tsfast.RevIN(3), tsfast.PatchMixerLayer(4)]))
    assert [type(layer) for layer in model] == [tsfast.RevIN, tsfast.PatchMixerLayer]
    assert statuses(model) == {"0": "fused", "1": "fused"}


def test_an_unknown_revin_is_pointed_out():
    class FancyRevIN(nn.Identity):
        pass

    assert "register_adapter" in str(tsfast.explain(FancyRevIN()))


def test_a_model_with_nothing_to_fuse():
    report = tsfast.explain(nn.TransformerEncoderLayer(4, 2, 8))
    assert list(report) == []
    assert "Found no" in str(report)


def test_a_tsfast_mixer_that_runs_unfused_is_reported_as_left():
    layer = nn.SyncBatchNorm.convert_sync_batchnorm(tsfast.PatchMixerLayer(3))
    (entry,) = tsfast.explain(layer)
    assert entry.status == "left"
    assert "replaced or has hooks" in entry.reason


def test_global_hooks_reach_the_parts_of_tsfast_layers():
    model, called = tsfast.models.PatchMixer(2, 16, 4, d_model=8), []
    with nn.modules.module.register_module_forward_hook(lambda part, *_: called.append(type(part))):
        model(torch.randn(3, 16, 2))
    assert called.count(nn.Conv1d) == called.count(tsfast.RevIN) == 2
