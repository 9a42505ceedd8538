"""What callers rely on besides values: layouts, and what is kept for backward."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

import tsfast
from tests.support.cases import PUBLIC, each_case
from tests.support.compare import Trial
from tsfast import functional
from tsfast.functional import BatchNormState

LAYERS = {name: case for name, case in PUBLIC.items() if not case.op.endswith("_mse")}
each_layer = pytest.mark.parametrize("case", LAYERS.values(), ids=LAYERS)


@pytest.mark.parametrize("call", [functional.dropout, lambda x: functional.decompose(x, 5)[0]])
def test_an_op_that_is_linear_does_not_hold_its_input(widest, call):
    leaf = torch.randn(3, 9, 4, requires_grad=True)
    x = leaf * 1
    y = call(x)
    x.zero_()
    assert torch.autograd.grad(y.square().sum(), leaf)[0].any()


def test_results_are_stored_as_documented(widest):
    x, norm = torch.randn(3, 9, 4), BatchNormState()
    assert functional.dropout(x.mT).stride() == x.mT.stride()
    assert functional.dropout(x.mT, residual=x.mT.contiguous()).is_contiguous()
    assert functional.batch_norm(x.mT, norm).stride() == x.mT.stride()
    assert functional.batch_norm(x.mT, norm, keep_strides=False).is_contiguous()
    remainder, trend = functional.decompose(x, 5, time_contiguous=True)
    assert remainder.is_contiguous() and trend.mT.is_contiguous()
    remainder, trend = functional.decompose_exponential(x.mT, 0.3)
    assert remainder.mT.is_contiguous() and trend.is_contiguous()
    assert functional.attention(*torch.randn(3, 2, 3, 9, 4))[0].transpose(1, 2).is_contiguous()


def test_one_of_two_outputs_may_go_unused(widest):
    x = torch.randn(2, 3, 5, 4, requires_grad=True)

    def gradients():
        scores = functional.attention(x, x, x, need_scores=True)[1]
        return torch.autograd.grad(scores.sum() + functional.decompose(x[0], 3).trend.sum(), x)

    with tsfast.use_backend("reference"):
        expected = gradients()
    assert_close(gradients(), expected)


@each_layer
def test_an_empty_batch_gives_empty_outputs_and_zero_gradients(widest, case):
    trial = Trial(case, widest)
    inputs = {
        name: one[:0] if one is not None and one.dim() > 2 and "weight" not in name else one
        for name, one in trial.inputs.items()
    }
    leaves = {name: inputs[name].detach().requires_grad_() for name in trial.wanted}
    with widest.no_launch():
        y = case.tsfast(**inputs | leaves)["y"]
        gradients = torch.autograd.grad(y.sum(), list(leaves.values()))
    assert len(y) == 0 and not any(gradient.any() for gradient in gradients)


def leaves(trial):
    return {name: trial.inputs[name].detach().requires_grad_() for name in trial.wanted}


@each_layer
def test_an_output_may_be_changed_in_place(widest, case):
    trial = Trial(case, widest)
    inputs = leaves(trial)
    plain, changed = (case.tsfast(**trial.inputs | inputs)["y"] for _ in range(2))
    assert_close(
        torch.autograd.grad(changed.mul_(2).sum(), list(inputs.values())),
        torch.autograd.grad((plain * 2).sum(), list(inputs.values())),
    )


@each_layer
def test_second_derivatives(widest, case):
    case = dataclasses.replace(case, layout="reversed", other_layout="reversed")
    trial = Trial(case, widest)

    def curvature(function, inputs, dtype):
        learned = {
            name: one.to(dtype).detach().requires_grad_() for name, one in leaves(trial).items()
        }
        y = function(**inputs | learned)["y"]
        slopes = torch.autograd.grad(y.sin().sum(), list(learned.values()), create_graph=True)
        return torch.autograd.grad(sum(s.square().sum() for s in slopes), list(learned.values()))

    doubled = {
        name: one.double() if one is not None and one.is_floating_point() else one
        for name, one in trial.inputs.items()
    }
    expected = curvature(case.stock, doubled | case.given(trial.inputs, widest), torch.float64)
    for got, want in zip(
        curvature(case.tsfast, trial.inputs, torch.float32), expected, strict=True
    ):
        assert_close(got.double(), want, rtol=0, atol=1e-4 * want.abs().max().item())


@each_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["fp32", "bf16"])
def test_autocast_gives_the_references_dtypes(widest, case, dtype):
    inputs = Trial(case, widest).inputs
    first = next(iter(inputs))
    inputs[first] = inputs[first].to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        got = case.tsfast(**inputs)
        with tsfast.use_backend("reference"):
            want = case.tsfast(**inputs)
    for name, one in want.items():
        assert one is None or got[name].dtype == one.dtype, name


def test_a_half_layer_norm_with_a_bias_alone_has_gradients():
    x, bias = torch.randn(3, 5).bfloat16(), torch.randn(5, requires_grad=True)
    functional.layer_norm(x.requires_grad_(), None, bias).sum().backward()
    assert_close(bias.grad, torch.full((5,), 3.0))
