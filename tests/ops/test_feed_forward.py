"""The feed-forward layer on Triton, and which calls a GPU gives to it."""

import copy
import dataclasses
import random
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.support.cases import TYPICAL
from tests.support.cases.feed_forward import FeedForward
from tests.support.compare import Trial, check, same_bits
from tests.support.inputs import VALUES
from tsfast import functional
from tsfast.backends import limits, selection

CASE = TYPICAL["feed_forward"]
vary = dataclasses.replace


def perceptron(features=16, hidden=128):
    return nn.Sequential(nn.Linear(features, hidden), nn.GELU(), nn.Linear(hidden, features))


@pytest.mark.parametrize("activation", ["gelu", "relu"])
def test_hard_values(triton, activation):
    for values in VALUES:
        check(vary(CASE, shape=(2, 9, 7), activation=activation, values=values), triton)


@pytest.mark.parametrize("shape", [(9,), (9, 5), (2, 3, 5, 7), (2, 3, 2, 5, 7)], ids=str)
def test_other_ranks(triton, shape):
    for layout in ("reversed", "padded"):
        check(vary(CASE, shape=shape, layout=layout), triton)


def test_drawn_shapes_and_strides(triton):
    source = random.Random(0)
    for _ in range(12):
        check(FeedForward.draw(source), triton)


def test_many_tiles_at_the_widest_give_the_same_bits_twice(triton):
    case = vary(CASE, shape=(3, 67, 32), hidden=133, out=32)
    check(case, triton)
    first, second = (Trial(case, triton).run() for _ in range(2))
    assert all(same_bits(first[name], second[name]) for name in first)


@pytest.mark.parametrize(("inputs", "outputs"), [(33, 4), (4, 33)])
def test_a_wider_layer_takes_the_stock_operators(triton, inputs, outputs):
    x, up, down = triton.randn(5, inputs), triton.randn(8, inputs), triton.randn(outputs, 8)
    with triton.no_launch():
        y = functional.feed_forward(x, up, None, down, None, activation=None)
    assert_close(y, x @ up.T @ down.T)
    with pytest.raises(ValueError, match="up to 32"):
        torch.ops.tsfast.feed_forward_forward(
            x, up, None, down, None, None, 0, 0, x.dtype, "triton"
        )


def test_a_kernel_that_does_not_compile_leaves_the_call_to_the_stock_operators(triton):
    x, weight = triton.randn(5, 4), triton.randn(4, 4)
    refusal = tsfast.backends.KernelCompileError("no ptxas")
    with (
        triton.no_launch(),
        mock.patch.object(tsfast.backends.triton, "kernels", side_effect=refusal),
        mock.patch.multiple(selection, _PREFERRED={x.device.type: ("triton",)}, _given_up={}),
        mock.patch.object(selection, "_warned", set()),
        mock.patch.dict(limits._LIMITS["feed_forward"], triton=lambda *_, **__: True),
        tsfast.use_backend("auto"),
        pytest.warns(RuntimeWarning, match="no ptxas"),
    ):
        y = functional.feed_forward(x, weight, None, weight, None, activation=None)
    assert_close(y, x @ weight.T @ weight.T)


def test_an_accelerated_layer_takes_the_kernel(triton):
    stock, x = perceptron().to(triton.device), triton.randn(3, 9, 16, requires_grad=True)
    outputs = [model(x) for model in (tsfast.accelerate(copy.deepcopy(stock)), stock)]
    assert_close(*outputs)
    assert_close(*[torch.autograd.grad(y.square().sum(), x) for y in outputs])
    assert set(triton.launches) == set(CASE.kernels)


@pytest.mark.parametrize(
    ("features", "hidden", "rows", "worth"),
    [(16, 128, 896, True), (16, 128, 224, False), (128, 256, 896, False), (16, 16, 8960, False)],
)
def test_off_the_cpu_only_a_large_call_of_a_narrow_layer_is_fused(features, hidden, rows, worth):
    x = torch.empty(rows, 42, features, device="meta")
    layers = perceptron(features, hidden).to("meta").parameters()
    arguments = x, *layers
    for chosen in ("triton", "cuda"):
        with mock.patch("tsfast.backends.limits.decide", return_value=(chosen, "")):
            backend, _ = tsfast.backends.worth_running("feed_forward", *arguments, dropout=0.0)
            assert backend == ("triton" if worth and chosen == "triton" else "reference")
            assert tsfast.backends.worth_running("layer_norm", x)[0] == "reference"
