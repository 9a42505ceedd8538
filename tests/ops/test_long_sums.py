"""A float32 sum of thousands of like terms must not drift."""

import dataclasses

import pytest
import torch

from tests.support.cases.patch_embed import Embed
from tests.support.cases.patch_mixer import Mixer
from tests.support.cases.selective import Moments, Mse
from tests.support.compare import check

EQUAL_GRADIENTS = Embed((1904, 6, 1), gradient_layout="scalar", width=2, has_position=True)
HIGH_RESIDUALS = Moments((1250, 4, 8), values="level", target_dtype=torch.bfloat16, spare_steps=5)
EQUAL_RESIDUALS = Mse((1, 37, 14), layout="scalar", other_layout="scalar", mask=None)
LONG_ROW = Mixer((1, 4, 2**18 + 5), values="ties", taps=1, momentum=1.0, gradients="none")


@pytest.mark.parametrize(
    "case",
    [
        EQUAL_GRADIENTS,
        dataclasses.replace(EQUAL_GRADIENTS, dropout=0.2),
        HIGH_RESIDUALS,
        dataclasses.replace(HIGH_RESIDUALS, residual="absolute"),
        LONG_ROW,
    ],
    ids=[
        "equal gradients",
        "equal gradients, dropped",
        "high residuals",
        "high residuals, absolute",
        "a mixer's long row",
    ],
)
def test_a_long_sum_does_not_drift(cpu, case):
    check(case, cpu, strict=True)


def test_a_loss_over_equal_residuals_does_not_drift(cpu):
    for seed in range(100):
        check(dataclasses.replace(EQUAL_RESIDUALS, seed=seed), cpu, strict=True)
