"""What callers rely on besides values: masks, layouts, saved memory, and the choice of stock."""

import dataclasses
import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import tsfast
from tests.support.compare import Trial, check
from tsfast import functional
from tsfast.functional import BatchNormState

from .cases import TYPICAL

randn = torch.randn


def test_dropout_keeps_its_share_with_no_pattern(cpu):
    first, second = (functional.dropout(torch.ones(2**18), 0.3) for _ in range(2))
    assert_close(first.unique(), torch.tensor([0, 1 / 0.7]))
    sigmas = 5 / math.sqrt(len(first))
    assert abs((first == 0).float().mean() - 0.3) < sigmas / 2
    for other in (second, *[first.roll(lag) for lag in (1, 8, 128, 4096)]):
        assert abs(torch.corrcoef(torch.stack((first, other)))[0, 1]) < sigmas


def test_dropout_is_the_identity_outside_training(widest):
    x, state = randn(3, 4), torch.get_rng_state()
    with widest.no_launch():
        assert functional.dropout(x, 0.5, training=False) is x
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("call", [functional.dropout, lambda x: functional.decompose(x, 5)[0]])
def test_a_linear_block_does_not_hold_its_input(widest, call):
    leaf = randn(3, 9, 4, requires_grad=True)
    x = leaf * 1
    y = call(x)
    x.zero_()
    assert torch.autograd.grad(y.square().sum(), leaf)[0].any()


def test_results_are_stored_as_documented(widest):
    x, norm = randn(3, 9, 4), BatchNormState()
    assert functional.dropout(x.mT).stride() == x.mT.stride()
    assert functional.dropout(x.mT, residual=x.mT.contiguous()).is_contiguous()
    assert functional.batch_norm(x.mT, norm).stride() == x.mT.stride()
    assert functional.batch_norm(x.mT, norm, keep_strides=False).is_contiguous()
    remainder, trend = functional.decompose(x, 5, time_contiguous=True)
    assert remainder.is_contiguous() and trend.mT.is_contiguous()
    remainder, trend = functional.decompose_exponential(x.mT, 0.3)
    assert remainder.mT.is_contiguous() and trend.is_contiguous()
    assert functional.attention(*randn(3, 2, 3, 9, 4))[0].transpose(1, 2).is_contiguous()


def test_a_nan_stays_within_its_windows(cpu):
    x = randn(2, 60, 3)
    x[1, 30, 2] = math.nan
    expected = torch.zeros_like(x, dtype=torch.bool)
    expected[1, 28:33, 2] = True
    assert torch.equal(functional.decompose(x, 5).trend.isnan(), expected)
    y = functional.depthwise_conv1d(x.mT, randn(3, 1, 5), padding=2)
    assert torch.equal(y.mT.isnan(), expected)


def test_minus_infinity_masks_a_key(cpu):
    query, key, value = randn(3, 2, 5, 9, 4)
    mask = torch.full((9, 9), -math.inf).triu(1).expand(2, 5, 9, 9)
    expected = F.scaled_dot_product_attention(query, key, value, is_causal=True)
    assert_close(functional.attention(query, key, value, previous=mask)[0], expected)


def test_one_of_two_outputs_may_go_unused(widest):
    x = randn(2, 3, 5, 4, requires_grad=True)

    def gradients():
        scores = functional.attention(x, x, x, need_scores=True)[1]
        return torch.autograd.grad(scores.sum() + functional.decompose(x[0], 3).trend.sum(), x)

    with tsfast.use_backend("reference"):
        expected = gradients()
    assert_close(gradients(), expected)


@pytest.mark.parametrize(
    "options", [{}, {"momentum": None}, {"affine": False}, {"track_running_stats": False}], ids=str
)
def test_batch_norm_follows_the_module_through_training_and_eval(backend, options):
    theirs, ours = (torch.nn.BatchNorm1d(5, **options) for _ in range(2))
    running = ours.running_mean, ours.running_var, ours.num_batches_tracked
    for training in (True, True, False):
        x = randn(4, 9, 5) + 1
        norm = BatchNormState(ours.weight, ours.bias, *running, training, ours.momentum)
        assert_close(functional.batch_norm(x, norm, -1), theirs.train(training)(x.mT).mT)
    assert_close(ours.state_dict(), theirs.state_dict())


def test_a_stride_or_dilation_far_beyond_the_row_costs_nothing(cpu):
    x, weight = randn(2, 3, 5, requires_grad=True), randn(3, 1, 1, requires_grad=True)
    y = functional.depthwise_conv1d(x, weight, stride=2**30, dilation=2**30 - 1)
    expected = x[..., :1] * weight[:, 0]
    assert_close(y, expected)
    assert_close(*[torch.autograd.grad(one.sum(), (x, weight)) for one in (y, expected)])


def test_offsets_past_32_bits(widest, tmp_path):
    path, step = tmp_path / "sparse", 2**31 + 8
    with path.open("wb") as file:
        file.truncate(2 * (step + 64))
    memory = torch.from_file(str(path), shared=True, size=step + 64, dtype=torch.bfloat16)
    x, weight = memory.as_strided((2, 4, 8), (step, 8, 1)).copy_(randn(2, 4, 8)), randn(4, 1, 3)
    for call in (
        lambda x: functional.batch_norm(x, BatchNormState()),
        lambda x: functional.depthwise_conv1d(x, weight),
        lambda x: functional.pointwise_conv1d(x, weight[..., :1], groups=4),
        lambda x: functional.decompose(x, 3),
    ):
        assert_close(call(x), call(x.contiguous()), rtol=0, atol=0)


@pytest.mark.parametrize("case", TYPICAL.values(), ids=TYPICAL)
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


@pytest.mark.parametrize("name", ["triton", "cuda"])
def test_a_gpu_back_end_runs_the_stock_operators(widest, name):
    for case in TYPICAL.values():
        if (name, case.op) == ("triton", "feed_forward"):
            continue
        inputs = Trial(case, widest).inputs
        with tsfast.use_backend("reference"):
            expected = case.tsfast(**inputs)
        with tsfast.use_backend(name), widest.no_launch():
            assert_close(case.tsfast(**inputs), expected)


X = randn(2, 6, 9)
HEADS = randn(2, 3, 5, 4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: functional.dropout(X, 1.5), "between 0 and 1"),
        (lambda: functional.dropout(X.long()), "floating point"),
        (lambda: functional.dropout(X, activation="tanh"), "'gelu', 'relu' or None"),
        (lambda: functional.dropout(X, residual=X[0]), r"residual has shape \[6, 9\]"),
        (lambda: functional.batch_norm(X, BatchNormState(), 3), "dim=3"),
        (lambda: functional.batch_norm(X, torch.nn.BatchNorm1d(6)), "BatchNormState"),
        (lambda: functional.batch_norm(X, BatchNormState(randn(9))), r"needs \[6\]"),
        (lambda: functional.batch_norm(X[:1, :, 0], BatchNormState()), "more than 1 value"),
        (lambda: functional.depthwise_conv1d(X, randn(12, 1, 3)), r"needs \[6, 1, 3\]"),
        (lambda: functional.depthwise_conv1d(X, randn(6, 1, 10)), "more padding"),
        (lambda: functional.depthwise_conv1d(X, randn(6, 1, 3), padding="same"), "padding must"),
        (lambda: functional.depthwise_conv1d(X, randn(6, 1, 3), stride=0), "at least 1"),
        (lambda: functional.pointwise_conv1d(X, randn(8, 2, 1), groups=3), "must divide"),
        (lambda: functional.decompose(X[0], 3), "batch, length, variables"),
        (lambda: functional.decompose(X, 0), "at least 1"),
        (lambda: functional.decompose_exponential(X, math.nan), "between 0 and 1"),
        (lambda: functional.attention(HEADS, HEADS.mT, HEADS), "key has shape"),
        (lambda: functional.attention(HEADS, HEADS.half(), HEADS), "one dtype"),
        (lambda: functional.attention(HEADS, HEADS, HEADS, scale=X), r"float\(scale\)"),
        (lambda: functional.linear(X, randn(4, 9, device="meta")), "move one of them"),
        (lambda: functional.feed_forward(X, randn(4, 9), None, randn(9, 5), None), "weight2"),
    ],
)
def test_bad_arguments_get_a_clear_error(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("dropout", (32, 64, 8)),
        ("batch_norm_last", (128, 42, 16)),
        ("layer_norm", (64, 42, 16)),
        ("softmax_gate", (512, 32, 16)),
        ("pointwise", (8, 14, 37)),
        ("attention", (8, 4, 13, 4)),
        ("linear", (256, 42, 7)),
        ("feed_forward", (32, 42, 7)),
    ],
)
def test_auto_leaves_small_calls_to_the_stock_operators(widest, name, shape):
    case = TYPICAL[name]
    with tsfast.use_backend("auto"):
        check(dataclasses.replace(case, shape=shape), widest)
        with widest.no_launch():
            Trial(dataclasses.replace(case, shape=(1, *case.shape[1:])), widest).run()


def test_the_mask_does_not_depend_on_whether_autograd_is_on():
    """Reentrant checkpointing runs a call both ways. These weights are wide for training."""
    x, weight, outputs = randn(1024, 160), randn(160, 160, requires_grad=True) / 16, []
    for enabled in (False, True):
        torch.manual_seed(0)
        with torch.set_grad_enabled(enabled):
            outputs.append(
                functional.feed_forward(x, weight, None, weight[:150], None, dropout=0.5)
            )
    assert_close(*outputs)
