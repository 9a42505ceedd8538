"""Which calls get a kernel."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

import tsfast
from tests.support.cases import TYPICAL
from tests.support.compare import Trial, check
from tsfast import functional


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("dropout", (32, 64, 8)),
        ("batch_norm_last", (128, 42, 16)),
        ("layer_norm", (64, 42, 16)),
        ("softmax_gate", (512, 32, 16)),
        ("pointwise", (8, 14, 37)),
        ("causal", (32, 6, 37)),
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
    x, weight, outputs = torch.randn(1024, 160), torch.randn(160, 160, requires_grad=True) / 16, []
    for enabled in (False, True):
        torch.manual_seed(0)
        with torch.set_grad_enabled(enabled):
            outputs.append(
                functional.feed_forward(x, weight, None, weight[:150], None, dropout=0.5)
            )
    assert_close(*outputs)


@pytest.mark.parametrize("name", ["triton", "cuda"])
def test_a_back_end_without_the_kernel_runs_the_stock_operators(widest, name):
    for case in TYPICAL.values():
        if tsfast.backends.has_kernel(case.op, name):
            continue
        inputs = Trial(case, widest).inputs
        with tsfast.use_backend("reference"):
            expected = case.tsfast(**inputs)
        with tsfast.use_backend(name), widest.no_launch():
            assert_close(case.tsfast(**inputs), expected)
