"""Values and sizes that are known to break fused layers."""

import copy
import dataclasses
import math
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.support import stock
from tests.support.cases.patch_embed import NormEmbed
from tests.support.cases.patch_mixer import Mixer
from tests.support.cases.revin import Denorm, Norm
from tests.support.cases.selective import Moments, Selective
from tests.support.compare import check
from tests.support.inputs import Source
from tsfast import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss, functional
from tsfast.functional import BatchNormState


@pytest.mark.parametrize(
    ("length", "values"), [(8, "constant"), (1, "normal"), (8, "tiny")], ids=str
)
def test_a_series_without_spread(backend, length, values):
    case = Norm((2, length, 3), values=values, detach_stats=False)
    check(case, backend)
    x, layer = case.series(Source(0, backend.device)), RevIN(3).to(backend.device)
    y = layer(x, "norm")
    assert values == "tiny" or not y.any()
    assert_close(layer(y, "denorm"), x, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("level", [1e22, 1e23, 1e25, 1e30])
def test_a_flat_series_whose_square_overflows(cpu, level):
    x = torch.full((1, 96, 2), level)
    y, stats = functional.revin_norm(x)
    assert not y.any()
    assert_close(stats[:2], (x[:, :1], torch.full((1, 1, 2), 1e-5).sqrt()))


@pytest.mark.parametrize("mask", [None, "random"])
@pytest.mark.parametrize("layout", ["contiguous", "transposed"])
def test_a_level_of_a_million(backend, layout, mask):
    """No neighbouring inputs here: one ulp of the level is an eighth of the spread."""
    for values in ("level", "outlier"):
        options = {"values": values, "layout": layout, "mask": mask, "gradients": "none"}
        check(Norm((2, 96, 3), **options), backend, strict=True)
        check(NormEmbed((2, 96, 3), **options), backend, strict=True)


def test_mixer_activations_far_above_their_spread(backend):
    layer = PatchMixerLayer(4, kernel_size=3)
    for branch in (layer.Resnet, layer.Conv_1x1):
        nn.init.constant_(branch[0].bias, 1e4)
    x = torch.randn(8, 4, 40)

    def results(layer, x, call):
        return call(layer, x), layer.Resnet[2].running_var, layer.Conv_1x1[2].running_var

    def eagerly(layer, x):
        return layer.Conv_1x1(x + layer.Resnet(x))

    exact = results(copy.deepcopy(layer).double(), x.double(), eagerly)
    eager = results(copy.deepcopy(layer), x, eagerly)
    got = results(layer.to(backend.device), x.to(backend.device), PatchMixerLayer.forward)
    assert (got[0].cpu() - exact[0]).abs().max() <= 2 * (eager[0] - exact[0]).abs().max()
    # The activations are rounded to 1e-3. An uncentred variance would be out by about 10.
    assert_close(got[1:], exact[1:], rtol=0, atol=1e-4, check_dtype=False, check_device=False)


def test_float16_near_its_largest_value(backend):
    x = (6e4 + 500 * backend.randn(2, 96, 3)).half()
    y, stats = functional.revin_norm(x)
    want, (mean, stdev, _) = stock.revin_norm(x.double(), None, None, None, 1e-5, False, True)
    assert_close((y, *stats[:2]), (want.half(), mean.float(), stdev.float()))
    assert_close(functional.masked_mse(x, -x), (2 * x.double()).square().mean().float())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=["fp32", "fp16"])
def test_an_affine_weight_of_zero(backend, dtype):
    """eps**2 is 0 in float16, which would make this 0 / 0."""
    layer = RevIN(3).to(backend.device, dtype)
    nn.init.zeros_(layer.affine_weight)
    x = backend.randn(2, 8, 3, dtype=dtype)
    assert_close(layer(layer(x, "norm"), "denorm"), layer.mean.expand(x.shape).to(dtype))


def test_a_bfloat16_head_under_a_level_of_a_million(backend):
    layer, head = RevIN(3).to(backend.device), backend.randn(2, 4, 3).bfloat16()
    with torch.autocast(backend.device.type, torch.bfloat16):
        layer(1e6 + backend.randn(2, 96, 3), "norm")
        forecast = layer(head, "denorm")
    assert_close(forecast, (head.double() * layer.stdev + layer.mean).float(), rtol=0, atol=0.07)


@pytest.mark.parametrize("fuse", [False, True], ids=["apart", "fused"])
def test_a_nan_stays_in_its_series(backend, fuse):
    revin = RevIN(3, detach_stats=False).to(backend.device)
    embed = PatchEmbed(4, 2, 8).to(backend.device)
    x = backend.randn(2, 19, 3)
    x[1, 5, 2] = torch.nan
    x.requires_grad_()
    tokens = embed(x, revin=revin) if fuse else embed(revin(x, "norm"))
    tokens.sum().backward()
    expected = [[False, False, False], [False, False, True]]
    assert tokens.isnan().flatten(2).any(2).tolist() == expected
    assert x.grad.isnan().any(1).tolist() == expected


def test_a_masked_place_in_a_nan_series_is_the_bias(backend):
    x = torch.tensor([[[torch.nan], [1.0]]], device=backend.device)
    y, _ = functional.revin_norm(x, x.new_ones(1), x.new_full((1,), 2), x.isnan())
    assert_close(y.flatten(), x.new_tensor([torch.nan, 2]), equal_nan=True)


def test_a_trainable_layer_before_revin_and_a_residual_around_it(backend):
    layers = nn.ModuleList([nn.Linear(3, 3), RevIN(3, detach_stats=False)]).to(backend.device)
    x, gradient = backend.randn(2, 2, 9, 3)
    mask = backend.randn(2, 9, 3) > -1
    copies = x.clone(), gradient.clone(), mask.clone()

    def gradients():
        hidden = layers[0](x)
        y = layers[1](layers[1](hidden, "norm", mask).tanh(), "denorm") + hidden
        return torch.autograd.grad(y, list(layers.parameters()), gradient)

    got = gradients()
    assert_close((x, gradient, mask), copies, rtol=0, atol=0)
    with tsfast.use_backend("reference"):
        assert_close(got, gradients())


def test_revin_with_several_middle_dimensions(backend):
    layer, x = RevIN(3).to(backend.device), backend.randn(2, 5, 4, 3)
    variance, mean = torch.var_mean(x, (1, 2), unbiased=False, keepdim=True)
    y = layer(x, "norm")
    assert_close(y, (x - mean) / (variance + 1e-5).sqrt())
    assert_close(layer(y[:, :2], "denorm"), x[:, :2])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_after_a_forward_pass_with_gradients(backend, duplicate):
    layer = RevIN(3, subtract_last=True, detach_stats=False).to(backend.device)
    y = layer(backend.randn(2, 8, 3, requires_grad=True), "norm")
    assert torch.equal(duplicate(layer)(y, "denorm"), layer(y, "denorm"))


def test_an_empty_batch(backend):
    layers = RevIN(7), PatchEmbed(16, 8, 4), PatchMixerLayer(12), SelectiveLoss(99, 7, 0.3, 0.3)
    revin, embed, mixer, loss = model = nn.ModuleList(layers).to(backend.device)
    x = backend.randn(0, 96, 7, requires_grad=True)
    with backend.no_launch():
        mixed = mixer(embed(x, revin=revin).flatten(0, 1))
        y = revin(revin(x, "norm"), "denorm")
        value = loss(y, x.detach(), torch.zeros(0, dtype=torch.int64), x.detach())
        (mixed.sum() + value).backward()
    assert (mixed.shape, y.shape, x.grad.shape, value) == ((0, 12, 4), x.shape, x.shape, 0)
    assert not any(parameter.grad.any() for parameter in model.parameters())
    assert all(buffer.isfinite().all() for buffer in model.buffers())


@pytest.mark.parametrize("kind", [Norm, Denorm, NormEmbed, Mixer, Selective, Moments])
def test_many_rows(backend, kind):
    """Each is one more than a multiple of any block of rows, and spans several partial sums."""
    for rows in backend.sweep((1025, 4099), (33,)):
        check(kind((rows, 3, 2), threads=3), backend)


@pytest.mark.parametrize("kind", [Norm, Denorm, NormEmbed, Selective])
def test_more_series_than_a_second_grid_axis_holds(backend, kind):
    case = kind((128, 16, 862))
    if backend.simulated:  # Their own tests see that every launch fits a grid.
        case = dataclasses.replace(case, shape=(1, 2, 67))
    if kind is NormEmbed:
        case = dataclasses.replace(case, patch_len=2, stride=16, width=2)
    check(case, backend)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_offsets_past_two_to_the_31(fused, axis, tmp_path):
    if fused.replayed:
        fused.skip("the gaps in the view would have to go through a pipe")
    shape, strides = (3, 3, 3), [9, 3, 1]
    strides[axis] = 2**30 + 32  # It fits in 32 bits, and twice it does not.
    room = _sparse_memory(2 * sum(strides) + 1, fused.device, tmp_path)
    dense = fused.randn(*shape, dtype=room.dtype)
    far = room.as_strided(shape, strides).copy_(dense)
    layers = RevIN(3, detach_stats=False), PatchEmbed(2, 2, 3, "none"), PatchMixerLayer(3, 3, 3)
    revin, embed, mixer = nn.ModuleList(layers).to(fused.device)

    def results(x):
        x = x.detach().requires_grad_()
        moments = torch.zeros(3, 3, 3, device=x.device)
        options = {"anomaly_ratio": 0.3, "moments": moments}
        loss = functional.selective_mse(x, dense.flip(0), [0, 0, 0], x, **options).loss
        outputs = revin(x, "norm"), revin(x, "denorm"), embed(x)[:, :, 0], mixer(x)
        gradients = [torch.autograd.grad(y, x, x, retain_graph=True) for y in outputs]
        return outputs, gradients, loss, torch.autograd.grad(loss, x), moments

    assert_close(results(far), results(dense))


def _sparse_memory(count, device, folder):
    """bfloat16, of which only the pages that are touched take up room."""
    if device.type != "cpu":
        return torch.empty(count, dtype=torch.bfloat16, device=device)
    path = folder / "sparse"
    with path.open("wb") as file:
        file.truncate(2 * count)
    memory = torch.from_file(str(path), shared=True, size=count, dtype=torch.bfloat16)
    path.unlink()
    return memory


def test_a_nan_stays_within_its_windows(cpu):
    x = torch.randn(2, 60, 3)
    x[1, 30, 2] = math.nan
    expected = torch.zeros_like(x, dtype=torch.bool)
    expected[1, 28:33, 2] = True
    assert torch.equal(functional.decompose(x, 5).trend.isnan(), expected)
    y = functional.depthwise_conv1d(x.mT, torch.randn(3, 1, 5), padding=2)
    assert torch.equal(y.mT.isnan(), expected)


def test_offsets_past_32_bits_in_norms_and_convolutions(widest, tmp_path):
    path, step = tmp_path / "sparse", 2**31 + 8
    with path.open("wb") as file:
        file.truncate(2 * (step + 64))
    memory = torch.from_file(str(path), shared=True, size=step + 64, dtype=torch.bfloat16)
    x, weight = (
        memory.as_strided((2, 4, 8), (step, 8, 1)).copy_(torch.randn(2, 4, 8)),
        torch.randn(4, 1, 3),
    )
    for call in (
        lambda x: functional.batch_norm(x, BatchNormState()),
        lambda x: functional.depthwise_conv1d(x, weight),
        lambda x: functional.pointwise_conv1d(x, weight[..., :1], groups=4),
        lambda x: functional.decompose(x, 3),
    ):
        assert_close(call(x), call(x.contiguous()), rtol=0, atol=0)
