import copy

import pytest
import torch
from torch import nn

import tsfast
from tests.ecosystem.subjects import counting_launches

from .blocks import feed_forward, tokens
from .comparing import fused_ops, statuses
from .layers import Block, MixerModel, Reversible, RoundTrip, series
from .test_inline import Inline, time_series_library


@pytest.fixture(autouse=True)
def _brief_timing(monkeypatch):
    monkeypatch.setattr("tsfast.fusion.explaining.timing._SECONDS", 0)


def test_before_any_call_it_says_that_it_predicts():
    model = nn.ModuleList([RoundTrip(Reversible()), nn.Conv1d(4, 4, 3, groups=4), nn.Dropout()])
    assert statuses(model) == dict.fromkeys(["0.norm", "1", "2"], "fusable")
    assert type(model[1]) is nn.Conv1d
    report = tsfast.explain(tsfast.accelerate(model))
    assert report.is_prediction and not report.seconds
    assert str(report).splitlines()[:4] == [
        "fused   0.norm [Reversible]: revin_norm on the cpu back end",
        "fused   1 [Conv1d]: depthwise_conv1d on the cpu back end",
        "fused   2 [Dropout]: dropout on the cpu back end",
        "3 fused, 0 left",
    ]
    assert "This is a prediction" in str(report) and "dropout in 1 layer:" in str(report)
    assert "fused" not in statuses(tsfast.restore(model)).values()


def test_after_a_call_it_names_each_kernel_and_the_rest_of_the_time():
    model = tsfast.accelerate(MixerModel())
    model(series())
    report = tsfast.explain(model)
    assert [
        (entry.path, entry.reason.split()[0]) for entry in report if entry.status == "fused"
    ] == [
        ("", "patch_embed"),
        ("", "dropout"),
        ("revin_layer", "revin_norm"),
        ("revin_layer", "revin_denorm"),
        ("PatchMixer_blocks.0", "patch_mixer"),
        ("PatchMixer_blocks.1", "patch_mixer"),
        ("head0.1", "linear"),
        ("head0.2", "dropout"),
        ("head1.1", "linear"),
    ]
    assert not report.is_prediction and "prediction" not in str(report)
    assert {"Block (fused)", "Dropout", "Flatten"} <= {name for name, _ in report.seconds}


def test_fused_means_that_a_kernel_ran_in_the_latest_call(size_limits):
    model = tsfast.accelerate(feed_forward().eval())
    # Repeated sizes let a graph skip the sites that ran no kernel.
    for copies, expected in [(1, "left")] * 5 + [(2, "left")] * 5 + [(1000, "fused"), (2, "left")]:
        with counting_launches() as launches:
            model(tokens().repeat(copies, 1, 1))
        (entry,) = tsfast.explain(model)
        assert (entry.status, bool(launches)) == (expected, expected == "fused")
    assert "as fast at this size" in entry.reason


def test_a_revin_gets_its_kernel_once_it_is_large_or_asked_for(size_limits):
    model = tsfast.accelerate(Inline(time_series_library))
    for copies, backend in [(1, "auto")] * 5 + [(1, "cpu"), (1000, "auto")]:
        with tsfast.use_backend(backend), fused_ops() as ran:
            model(series().repeat(copies, 1, 1))
        assert len(ran) == (0 if (copies, backend) == (1, "auto") else 2)


def test_an_example_shows_inline_code():
    model = Inline(time_series_library)
    assert [(e.path, e.status) for e in tsfast.explain(model, series())] == [("", "fusable")] * 2
    assert statuses(tsfast.accelerate(model)) == {"project": "fused"}
    assert [e.status for e in tsfast.explain(model, series())] == ["fused"] * 2


def test_a_module_that_runs_its_own_code_is_named_with_its_children():
    model = tsfast.accelerate(Inline(lambda m, x: m.project(x) if x.sum() > 0 else x))
    model(torch.ones(2, 6))
    root, child = tsfast.explain(model)
    assert (root.status, child.path, child.status) == ("left", "project", "fused")
    assert "it runs its own code" in root.reason


def test_repeated_layers_share_a_row():
    report = tsfast.explain(nn.Sequential(*[nn.LayerNorm(4) for _ in range(3)]))
    assert len(report) == 3
    assert str(report).startswith("fusable * (3 layers) [LayerNorm]: layer_norm")


def test_a_precision_that_is_not_fused_is_not_reported_as_fused(size_limits):
    model = tsfast.accelerate(Block()).double()
    predicted = tsfast.explain(model)
    model(torch.randn(3, 6, 9).double())
    for report in (predicted, tsfast.explain(model)):
        assert {entry.status for entry in report} == {"left"}
        assert all("float64" in entry.reason for entry in report), report


def test_off_the_cpu_it_predicts_which_ops_have_no_kernel(size_limits):
    model = nn.ModuleList([nn.Linear(4, 4), nn.GELU(), Reversible()]).to("meta")
    assert [entry.reason for entry in tsfast.explain(model)] == [
        "linear has a kernel only for the CPU",
        "gelu has a kernel only for the CPU",
        "revin_norm on the reference back end: there are no kernels for meta tensors",
    ]


def test_an_example_is_timed_on_copies(size_limits):
    model, x = nn.Sequential(feed_forward(), nn.BatchNorm1d(7)), tokens()
    before = copy.deepcopy((model.state_dict(), torch.get_rng_state()))
    report = tsfast.explain(model, x)
    torch.testing.assert_close((model.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
    assert min(report.timing.before, report.timing.after, report.timing.with_fused_dropout) > 0
    assert {name for name, _ in report.timing.layers} == {"Sequential", "Linear", "BatchNorm1d"}
    assert "Forward and backward: " in str(report) and "% " in str(report)
    assert {entry.status for entry in report} == {"left"}


def test_tsfast_layers_are_listed_and_not_touched():
    model = tsfast.accelerate(nn.ModuleList([tsfast.RevIN(3), tsfast.PatchMixerLayer(4)]))
    assert [type(layer) for layer in model] == [tsfast.RevIN, tsfast.PatchMixerLayer]
    assert statuses(model) == {"0": "fused", "1": "fused"}


def test_a_model_with_nothing_to_fuse():
    report = tsfast.explain(nn.LSTM(4, 2))
    assert list(report) == []
    assert "Found no" in str(report)


def test_a_tsfast_mixer_that_runs_unfused_is_reported_as_left():
    layer = nn.SyncBatchNorm.convert_sync_batchnorm(tsfast.PatchMixerLayer(3))
    (entry,) = tsfast.explain(layer)
    assert entry.status == "left"
    assert "replaced or has hooks" in entry.reason


def test_global_hooks_reach_the_parts_of_tsfast_layers(size_limits):
    model, called = tsfast.models.PatchMixer(2, 16, 4, d_model=8), []
    with nn.modules.module.register_module_forward_hook(lambda part, *_: called.append(type(part))):
        model(torch.randn(3, 16, 2))
    assert called.count(nn.Conv1d) == called.count(tsfast.RevIN) == 2


@pytest.mark.parametrize("is_large", [lambda x: x.sum() > 0, lambda x: x.sum().item() > 0])
def test_a_branch_on_values_is_named_in_plain_words(is_large):
    class Branching(nn.Linear):
        def forward(self, x):
            return super().forward(x) if is_large(x) else x

    model = tsfast.accelerate(Branching(4, 4))
    model(torch.ones(2, 4))
    assert "its path depends on a tensor's values" in str(tsfast.explain(model))
