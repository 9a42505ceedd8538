"""Attention, beyond what tests/support/cases/attention.py checks."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.support.cases import TYPICAL
from tsfast import functional


@pytest.mark.parametrize("case", [TYPICAL["attention"]], ids=["attention"])
def test_minus_infinity_masks_a_key(fused, case):
    query, key, value = fused.randn(3, 2, 5, 9, 4)
    mask = torch.full((9, 9), -math.inf, device=fused.device).triu(1).expand(2, 5, 9, 9)
    expected = F.scaled_dot_product_attention(query, key, value, is_causal=True)
    assert_close(functional.attention(query, key, value, previous=mask)[0], expected)
