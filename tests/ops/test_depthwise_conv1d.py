"""The depthwise convolution with what follows it, and with extreme settings."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import TYPICAL
from tests.support.cases.base import NORMS
from tests.support.compare import check
from tsfast import functional


@pytest.mark.parametrize("case", [TYPICAL["depthwise"]], ids=["depthwise"])
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("gradients", ["all", "none"])
def test_a_depthwise_convolution_with_its_norm_and_gelu(backend, case, norm, gradients):
    check(dataclasses.replace(case, norm=norm, activation="gelu", gradients=gradients), backend)


def test_a_stride_or_dilation_far_beyond_the_row_costs_nothing(cpu):
    x, weight = torch.randn(2, 3, 5, requires_grad=True), torch.randn(3, 1, 1, requires_grad=True)
    y = functional.depthwise_conv1d(x, weight, stride=2**30, dilation=2**30 - 1)
    expected = x[..., :1] * weight[:, 0]
    assert_close(y, expected)
    assert_close(*[torch.autograd.grad(one.sum(), (x, weight)) for one in (y, expected)])
