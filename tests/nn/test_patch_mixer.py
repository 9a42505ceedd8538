"""PatchMixerLayer has all of BatchNorm1d's behaviour: its own stock submodules are the oracle."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.support.observing import operators_run
from tsfast import PatchMixerLayer

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


def norms(layer):
    return layer.Resnet[2], layer.Conv_1x1[2]


def build(device, **options):
    layer = PatchMixerLayer(3, 5, kernel_size=4)
    layer.Resnet[2], layer.Conv_1x1[2] = nn.BatchNorm1d(3, **options), nn.BatchNorm1d(5, **options)
    return layer.to(device)


def assert_tracks_stock(layer, backend, steps=2):
    stock = copy.deepcopy(layer).double()
    for step in range(steps):
        x, gradient = (
            backend.randn(2, 3, 9) + step,
            backend.randn(2, norms(layer)[1].num_features, 9),
        )
        got, want = layer(x), stock.Conv_1x1(x + stock.Resnet(x.double()))
        got.backward(gradient)
        want.backward(gradient.double())
        assert_close(got, want.float())
        assert_close(
            layer.state_dict(), stock.state_dict(), check_dtype=False, rtol=1e-6, atol=1e-6
        )
    for got, want in zip(layer.parameters(), stock.parameters(), strict=True):
        assert (got.grad is None) == (want.grad is None)
        if want.grad is not None:
            assert_close(got.grad, want.grad.float(), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"momentum": None}, {"momentum": 0.0}, {"affine": False}, {"track_running_stats": False}],
    ids=str,
)
def test_training_then_eval(backend, options):
    layer = build(backend.device, **options)
    assert_tracks_stock(layer, backend)
    layer.zero_grad()
    assert_tracks_stock(layer.eval(), backend, steps=1)


@pytest.mark.parametrize("which", [0, 1])
def test_a_frozen_norm_in_a_training_layer(backend, which):
    layer = build(backend.device)
    norms(layer)[which].eval().requires_grad_(False)
    assert_tracks_stock(layer, backend)


def test_tracking_turned_off_later(backend):
    layer = build(backend.device)
    for norm in norms(layer):
        norm.track_running_stats = False
    assert_tracks_stock(layer, backend, steps=1)
    layer.zero_grad()
    assert_tracks_stock(layer.eval(), backend, steps=1)


def test_the_first_call_on_a_new_shape_is_like_the_second(backend):
    layer, x = build(backend.device), backend.randn(3, 3, 23)
    first = layer(x)
    assert [int(norm.num_batches_tracked) for norm in norms(layer)] == [1, 1]
    moved_once = layer.Resnet[2].running_mean.clone()
    assert torch.equal(layer(x), first)
    assert_close(layer.Resnet[2].running_mean, 1.9 * moved_once)


@pytest.mark.parametrize("training", [True, False])
def test_the_running_statistics_take_one_launch_and_none_of_torchs(fused, training):
    layer, x = build(fused.device, momentum=None).train(training), fused.randn(2, 3, 9)
    with operators_run() as operators:
        layer(x)
    own = "update" if training else "freeze"
    assert sorted(operators) == ["tsfast::patch_mixer_forward", f"tsfast::running_stats_{own}"]


def test_only_the_count_gets_a_new_version(fused):
    layer, x = build(fused.device), fused.randn(2, 3, 9)
    for _ in range(3):  # Later calls may take a shorter way to the kernel.
        before = [buffer._version for buffer in layer.buffers()]
        layer(x)
        moved = [b._version > old for b, old in zip(layer.buffers(), before, strict=True)]
        assert moved == [False, False, True] * 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64], ids=str)
def test_running_statistics_of_another_dtype(fused, dtype):
    layer, x = build(fused.device), fused.randn(2, 3, 9)
    wide = copy.deepcopy(layer)
    for norm in norms(layer):
        norm.running_mean, norm.running_var = (
            norm.running_mean.to(dtype),
            norm.running_var.to(dtype),
        )
    layer(x)
    wide(x)
    for got, want in zip(layer.buffers(), wide.buffers(), strict=True):
        assert_close(got, want.to(got.dtype), rtol=1e-6, atol=1e-6)
    wide.load_state_dict(layer.state_dict())
    assert torch.equal(layer.eval()(x), wide.eval()(x))


def test_one_norm_in_both_places_moves_twice(backend):
    if backend.replayed:
        backend.skip("the pipe gives each argument its own copy")
    layer = PatchMixerLayer(3, kernel_size=4)
    layer.Resnet[2] = layer.Conv_1x1[2] = nn.BatchNorm1d(3, momentum=None)
    assert_tracks_stock(layer.to(backend.device), backend)


def test_more_channels_than_threads(fused):
    mean, variance, batch = fused.randn(300), fused.randn(300), fused.randn(2, 300)
    moved = torch.stack((mean, variance)).lerp(batch * batch.new_tensor([[1], [1.5]]), 0.25)
    absent = None, None, None, None, 0.0
    torch.ops.tsfast.running_stats_update(
        batch, mean, variance, None, 0.25, *absent, 1.5, fused.name
    )
    frozen, _ = torch.ops.tsfast.running_stats_freeze(mean, variance, None, None, fused.name)
    assert_close(frozen, moved)


def test_one_value_per_channel(backend):
    layer, x = build(backend.device), backend.randn(1, 3, 1)
    with pytest.raises(ValueError, match="more than 1 value per channel"):
        layer(x)
    assert_close(layer.eval()(x), layer.Conv_1x1(x + layer.Resnet(x)))
    assert [int(norm.num_batches_tracked) for norm in norms(layer)] == [0, 0]


def test_at_most_two_activations_are_saved(fused):
    layer, x = build(fused.device), fused.randn(2, 3, 40, requires_grad=True)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()), lambda _: None
    ):
        layer(x)
    assert sorted(size for size in sizes if size >= x.numel()) == [2 * 3 * 40, 2 * 5 * 40]
