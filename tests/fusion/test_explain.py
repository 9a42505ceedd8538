import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast

from .blocks import encoder, tokens
from .comparing import statuses
from .layers import (
    HORIZON,
    PATCH,
    STRIDE,
    WIDTH,
    Block,
    MixerModel,
    Reversible,
    RoundTrip,
    TimeFirstEmbedding,
    series,
)


@pytest.fixture(autouse=True)
def _brief_timing(monkeypatch):
    monkeypatch.setattr("tsfast.adapters.explaining.timing._SECONDS", 0)


def about_the_root(model, *example):
    (entry,) = [entry for entry in tsfast.explain(model, *example) if not entry.path]
    return entry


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
    model = nn.ModuleList([RoundTrip(Reversible()), Block(), nn.Dropout(), TimeFirstEmbedding()])
    assert statuses(model) == dict.fromkeys(["0.norm", "1", "3"], "fusable")
    assert type(model[1]) is Block
    tsfast.accelerate(model)[3].dropout.register_forward_hook(print)
    assert str(tsfast.explain(model)).splitlines() == [
        "fused   0.norm [Reversible]: RevINAdapter on the cpu back end",
        "fused   1 [Block]: MixerBlockAdapter on the cpu back end",
        "left    3 [TimeFirstEmbedding]: `dropout` has hooks, which would be lost",
        "fusable 3.value_embedding [Linear]: LinearAdapter on the cpu back end",
        "2 fused, 1 left, 1 that tsfast.accelerate(model) would fuse",
        "fuse_dropout=True would fuse dropout in 2 layers: faster training, with other masks for "
        "a seed",
    ]
    assert "fused" not in statuses(tsfast.restore(model)).values()


def test_repeated_layers_share_a_row():
    report = tsfast.explain(nn.Sequential(*[Block() for _ in range(3)]))
    assert len(report) == 3
    assert str(report).startswith("fusable * (3 layers) [Block]: MixerBlockAdapter")


def test_a_precision_that_is_not_fused_is_not_reported_as_fused():
    report = tsfast.explain(tsfast.accelerate(MixerModel()).double())
    assert len(report) >= 4
    assert all(entry.status == "left" and "float64" in entry.reason for entry in report)


def test_the_edit_for_inline_patches_gives_the_same_tokens():
    model, x = InlinePatches(), series()
    entry = about_the_root(model)
    assert entry.status == "left" and len(entry.edit.splitlines()) == 2
    scope = {"tsfast": tsfast, "self": model, "x": x}
    exec(entry.edit, scope)
    torch.testing.assert_close(scope["x"], model(x))


def test_the_edit_for_inline_normalisation_gives_the_same_forecast():
    model, x = InlineNormalisation(), series()
    entry = about_the_root(model)
    before, after = entry.edit.splitlines()
    scope = {"tsfast": tsfast, "x": x}
    exec(f"{before}\ny = x.tanh()[:, :{HORIZON}]\n{after}", scope)
    torch.testing.assert_close(scope["y"], model(x))


class TimeLastPatches(InlinePatches):
    def forward(self, x):
        padded = torch.cat([x, x[..., -1:].repeat(1, 1, STRIDE)], -1)
        return self.stages(padded.unfold(dimension=-1, size=PATCH, step=STRIDE).flatten(0, 1))


class ZeroPadded(InlinePatches):
    def cut_from(self, x):
        return F.pad(x.mT, (0, 3))

    def forward(self, x):
        return self.stages(self.cut_from(x).unfold(2, PATCH, STRIDE))


@pytest.mark.parametrize("with_example", [False, True])
@pytest.mark.parametrize(
    ("model", "x", "meaning"),
    [
        (TimeLastPatches, lambda: series().mT, "its input, [B, C, L]"),
        (ZeroPadded, series, "what it unfolds, [B, C, L]"),
    ],
)
def test_an_edit_has_the_layers_own_padding_and_layout(model, x, meaning, with_example):
    model, x = model(), x()
    entry = about_the_root(model, *[x] * with_example)
    assert meaning in entry.reason
    scope = {"tsfast": tsfast, "self": model, "x": x if "input" in meaning else model.cut_from(x)}
    exec(entry.edit, scope)
    torch.testing.assert_close(scope["x"], model(x))


class MaskedPatches(InlinePatches):
    def forward(self, x, mask=None):
        patches = x.mT.unfold(2, PATCH, STRIDE)
        return self.stages(patches if mask is None else patches * mask)


class CentredPatches(InlinePatches):
    def forward(self, x):
        patches = x.mT.unfold(2, PATCH, STRIDE)
        return self.stages(patches - patches[..., :1])


class UnbiasedNormalisation(InlineNormalisation):
    def forward(self, x):
        return self.body((x - x.mean(1, True)) / (x.var(1, keepdim=True) + 1e-5).sqrt())


class Scaler:
    def __call__(self, x, weights):
        return x / (x * weights).square().sum(1, True).sqrt()


class WithScalerObject(nn.Module):
    def __init__(self):
        super().__init__()
        self.scaler = Scaler()

    def forward(self, x, weights):
        return self.scaler(x, weights)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (MaskedPatches, "takes a mask"),
        (CentredPatches, "does not reproduce"),
        (UnbiasedNormalisation, "not by revin_norm's formula"),
        (WithScalerObject, "normalise with `scaler`"),
    ],
)
def test_inline_code_that_no_edit_would_keep_is_named_without_one(model, reason):
    entry = about_the_root(model())
    assert reason in entry.reason and not entry.edit


class TimeLastNormalisation(InlineNormalisation):
    def forward(self, batch):
        x = batch["past"]
        variance, level = torch.var_mean(x, -1, correction=0, keepdim=True)
        spread = (variance + 1e-3).sqrt()
        return self.body((x - level) / spread)[..., :HORIZON] * spread + level


def test_an_example_lets_an_edit_be_checked_down_to_its_gradients():
    model, x = TimeLastNormalisation(), series().mT.requires_grad_()
    assert [entry.edit for entry in tsfast.explain(model)] == [""]
    (entry,) = tsfast.explain(model, {"past": x})
    before, after = entry.edit.splitlines()
    scope = {"tsfast": tsfast, "x": x}
    exec(f"{before}\ny = x.tanh()[..., :{HORIZON}]\n{after}", scope)
    results = [
        (y, torch.autograd.grad(y.square().sum(), x)) for y in (scope["y"], model({"past": x}))
    ]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_an_example_is_timed_on_copies(size_limits):
    model, x = encoder(), tokens()
    before = copy.deepcopy((model.state_dict(), torch.get_rng_state()))
    report = tsfast.explain(model, x)
    torch.testing.assert_close((model.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
    assert min(report.timing.before, report.timing.after, report.timing.with_fused_dropout) > 0
    assert {name for name, _ in report.timing.layers} == {"Encoder", "EncoderLayer"}
    assert "Forward and backward: " in str(report) and "% " in str(report)
    assert "its own code is as fast" in report.entries[0].reason


def test_tsfast_layers_are_listed_and_not_touched():
    model = tsfast.accelerate(nn.ModuleList([tsfast.RevIN(3), tsfast.PatchMixerLayer(4)]))
    assert [type(layer) for layer in model] == [tsfast.RevIN, tsfast.PatchMixerLayer]
    assert statuses(model) == {"0": "fused", "1": "fused"}


def test_an_unknown_revin_is_pointed_out():
    class FancyRevIN(nn.Identity):
        pass

    assert "register_adapter" in str(tsfast.explain(FancyRevIN()))


def test_a_model_with_nothing_to_fuse():
    report = tsfast.explain(nn.GRU(4, 2))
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
