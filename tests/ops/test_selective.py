import itertools

import pytest
import torch

from tests.support.cases.selective import Moments, Mse, Selective
from tests.support.compare import check
from tests.support.inputs import MASKS

SHAPE = 4, 13, 3


@pytest.mark.parametrize("kind", [Mse, Selective, Moments])
def test_masks(backend, kind):
    for mask in (None, *MASKS):
        check(kind(SHAPE, mask=mask), backend)


@pytest.mark.parametrize("values", ["normal", "ties"])
def test_ratios(backend, values):
    for ratio, table in itertools.product((0.0, 0.01, 0.25, 0.5, 0.999), (False, True)):
        check(Selective(SHAPE, values=values, anomaly_ratio=ratio, has_table=table), backend)


def test_a_target_that_needs_a_gradient(backend):
    for gradients in ("all", "rest"):
        check(Selective(SHAPE, mask="random", target_learns=True, gradients=gradients), backend)


def test_a_half_prediction_of_a_float_target(backend):
    for kind in (Mse, Selective, Moments):
        check(kind(SHAPE, dtype=torch.bfloat16, target_dtype=torch.float32), backend)


def test_moments_of_repeated_windows(backend):
    for residual in ("signed", "absolute"):
        check(Moments((9, 5, 2), residual=residual, spare_steps=0), backend)


def test_every_tail(backend):
    for size in backend.sweep(range(1, 36), (1, 3, 17, 33)):
        for shape in [(2, size, 3), (2, 7, size)]:
            check(Mse(shape), backend)
            check(Selective(shape, mask="random"), backend)
            check(Moments(shape, mask="random"), backend)


@pytest.mark.parametrize("values", ["inf", "nan", "outlier", "tiny", "constant"])
def test_scores_that_are_hard_to_bracket(backend, values):
    for ratio in (0.02, 0.999):
        check(Selective((2, 40, 3), values=values, anomaly_ratio=ratio, has_table=False), backend)


def test_a_horizon_too_long_for_a_gpu_to_hold(backend):
    check(Selective((1, 12_900, 1), mask="random", gradients="none"), backend)


@pytest.mark.parametrize("shape", [(2, 720, 7), (1, 5000, 2), (2, 5, 321)], ids=str)
def test_long_and_wide_windows(backend, shape):
    check(Mse(shape, mask="random", layout="transposed"), backend)
    check(Selective(shape, mask="random"), backend)
    check(Selective(shape, values="ties", layout="transposed"), backend)
    check(Moments(shape), backend)
