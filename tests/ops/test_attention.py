"""Attention, beyond what tests/support/cases/attention.py checks."""

import math

import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tsfast import functional


def test_minus_infinity_masks_a_key(cpu):
    query, key, value = torch.randn(3, 2, 5, 9, 4)
    mask = torch.full((9, 9), -math.inf).triu(1).expand(2, 5, 9, 9)
    expected = F.scaled_dot_product_attention(query, key, value, is_causal=True)
    assert_close(functional.attention(query, key, value, previous=mask)[0], expected)
