"""Corners where a fused layer must behave as the stock code it replaces."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import tsfast
from tsfast import functional


def test_changing_the_kept_count_leaves_the_gradient_alone():
    prediction, criterion = torch.ones(2, 4, 1, requires_grad=True), tsfast.SelectiveLoss(8, 1)
    with tsfast.use_backend("cpu"):
        loss = criterion(prediction, torch.zeros(2, 4, 1))
    criterion.kept.data.mul_(2)  # As all_reduce does, without a new version.
    loss.backward()
    assert torch.equal(prediction.grad, torch.full((2, 4, 1), 0.25))


def test_the_loss_saves_and_loads_what_is_attached_to_it():
    def build():
        criterion = tsfast.SelectiveLoss(8, 1, 0.3)
        criterion.estimator, criterion.scale = nn.Linear(2, 2), nn.Parameter(torch.randn(1))
        return criterion

    source, copied = build(), build()
    source.moments.normal_()
    copied.load_state_dict(source.state_dict())
    assert set(copied.state_dict()) == {
        *("moments", "uncertain", "scale"),
        *("estimator.weight", "estimator.bias"),
    }
    torch.testing.assert_close(copied.state_dict(), source.state_dict(), rtol=0, atol=0)
    with pytest.raises(RuntimeError, match="stray"):
        copied.load_state_dict({**source.state_dict(), "stray": torch.zeros(1)})


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_records_the_kernel(pre_dispatch):
    def normalise(x):
        return functional.revin_norm(x)[0]

    x = torch.randn(2, 9, 3)
    with tsfast.use_backend("cpu"):
        graph = make_fx(normalise, pre_dispatch=pre_dispatch)(torch.randn(2, 9, 3))
        assert "tsfast.revin_norm_forward" in graph.code
        assert torch.equal(graph(x), normalise(x))


def test_revin_can_be_copied_after_vmap():
    layer = tsfast.RevIN(3)
    torch.vmap(lambda x: layer(x, "norm"))(torch.randn(2, 2, 9, 3))
    assert copy.deepcopy(layer).mean is None


def test_tracking_statistics_leaves_an_earlier_graph_valid():
    layer, x = tsfast.PatchMixerLayer(3), torch.randn(4, 3, 9)
    with tsfast.use_backend("reference"):
        y = layer(x)
    with tsfast.use_backend("cpu"):
        layer(x)
    y.square().sum().backward()
    assert layer.Resnet[2].num_batches_tracked == 2


def test_a_tangent_passes_through_backward():
    x, tangent = torch.randn(2, 9, 3, requires_grad=True), torch.randn(2, 9, 3)
    with tsfast.use_backend("cpu"):
        y, stats = functional.revin_norm(x)
    with forward_ad.dual_level():
        (dx,) = torch.autograd.grad(y, x, forward_ad.make_dual(torch.ones_like(y), tangent))
        torch.testing.assert_close(forward_ad.unpack_dual(dx).tangent, tangent / stats.stdev)


def test_unsigned_padding_counts_do_not_wrap():
    x, weight = torch.randn(2, 9, 3), torch.randn(4, 3)
    with tsfast.use_backend("cpu"):
        got = functional.patch_embed(x, weight, stride=2, padding=(np.uint8(1), 1))
        assert torch.equal(got, functional.patch_embed(x, weight, stride=2, padding=(1, 1)))


def test_a_forward_patched_onto_a_submodule_runs():
    layer = tsfast.PatchMixerLayer(3)
    layer.Conv_1x1[2].forward = torch.zeros_like
    assert not layer(torch.randn(4, 3, 9)).any()


def test_compiled_loss_reports_a_bad_start_that_it_does_not_need():
    criterion = tsfast.SelectiveLoss(8, 1)
    compiled = torch.compile(criterion, fullgraph=True, backend="eager")
    assert compiled(torch.ones(1, 4, 1), torch.zeros(1, 4, 1), torch.tensor([99])).isnan()
    with pytest.raises(IndexError, match="start"):
        criterion.end_epoch()
