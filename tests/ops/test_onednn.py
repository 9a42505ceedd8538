"""Wide linear layers on oneDNN. The tests use it on any processor, as if it were the faster."""

import copy
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.fusion.comparing import step
from tsfast import _compat, functional
from tsfast.backends import onednn
from tsfast.models import NBeats, PatchMixer
from tsfast.ops.core import call_cache

pytestmark = pytest.mark.skipif(_compat.onednn_linear is None, reason="torch has no oneDNN")


@pytest.fixture
def products():
    """A spy on oneDNN's product, which the test must reach."""
    call_cache.clear()
    with (
        mock.patch.object(onednn, "outruns_mkl", lambda: True),
        mock.patch.object(_compat, "onednn_linear", wraps=_compat.onednn_linear) as spy,
    ):
        yield spy
    call_cache.clear()
    assert spy.called


def assert_near(actual, expected):
    for got, want in zip(actual, expected, strict=True):
        assert_close(got, want, rtol=0, atol=2e-5 * want.abs().max().item())


@pytest.mark.parametrize("weight_is_transposed", [False, True])
@pytest.mark.parametrize("x_is_transposed", [False, True])
@pytest.mark.parametrize("sizes", [(4, 70, 200, 310), (2, 1000, 800, 13), (1, 13, 1500, 900)])
def test_values_and_two_derivatives(products, sizes, x_is_transposed, weight_is_transposed):
    batch, rows, inputs, outputs = sizes
    x, weight = torch.randn(batch, rows, inputs), torch.randn(outputs, inputs) / inputs**0.5
    x = x.mT.contiguous().mT if x_is_transposed else x
    weight = weight.T.contiguous().T if weight_is_transposed else weight
    leaves = [tensor.requires_grad_() for tensor in (x, weight, torch.randn(outputs))]

    def results(linear):
        y = linear(*leaves).mul_(0.5)
        slopes = torch.autograd.grad(y.sin().sum(), leaves, retain_graph=True)
        again = torch.autograd.grad(y.sin().sum(), x, create_graph=True)[0]
        return y, *slopes, *torch.autograd.grad(again.square().sum(), leaves)

    assert_near(results(functional.linear), results(F.linear))
    assert products.call_count >= 3


def test_frozen_weights_cost_no_product(products):
    x = torch.randn(300, 300, requires_grad=True)
    functional.linear(x, torch.randn(300, 300)).sum().backward()
    assert products.call_count == 2


def test_small_products_autocast_and_other_dtypes_stay_with_torch(products):
    x = torch.randn(300, 300)
    functional.linear(x[:20], x[:20])
    functional.linear(x.double(), x.double())
    with torch.autocast("cpu"):
        assert functional.linear(x, x).dtype == torch.bfloat16
    assert not products.called
    functional.linear(x, x)


def test_turning_onednn_off_is_obeyed():
    with (
        mock.patch.object(onednn, "_HAS_BOTH_ON_AMD", True),
        mock.patch.object(onednn.cpu, "instruction_set", "avx512"),
    ):
        assert onednn.outruns_mkl()
        with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
            assert not onednn.outruns_mkl()


class Shared(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(2, 256, 256) / 16)

    def forward(self, x):
        return x.view(2, -1, 256) @ self.weight


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Sequential(nn.Linear(256, 512), nn.GELU(), nn.Dropout(), nn.Linear(512, 256)),
        lambda: nn.TransformerEncoderLayer(256, 4, 512, activation="gelu"),
        lambda: nn.GRU(256, 128),
        Shared,
    ],
)
def test_accelerated_models(products, build):
    own, x = build(), torch.randn(24, 32, 256)
    fused = tsfast.accelerate(copy.deepcopy(own))
    assert_close(step(fused, x), step(own, x), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "build", [lambda: PatchMixer(7, 96, 96, d_model=64), lambda: NBeats(7, 96, 96, blocks=2)]
)
def test_the_packages_own_models(products, build):
    model, x = build().eval(), torch.randn(64, 96, 7)
    actual = copy.deepcopy(step(model, x)["grads"])
    with tsfast.use_backend("reference"):
        assert_close(actual, step(model, x)["grads"], rtol=1e-3, atol=1e-5)
