"""Batch norm's state over many calls."""

import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import TYPICAL
from tsfast import functional
from tsfast.functional import BatchNormState


@pytest.mark.parametrize("case", [TYPICAL["batch_norm"]], ids=["batch_norm"])
@pytest.mark.parametrize(
    "options", [{}, {"momentum": None}, {"affine": False}, {"track_running_stats": False}], ids=str
)
def test_batch_norm_follows_the_module_through_training_and_eval(backend, case, options):
    theirs, ours = (torch.nn.BatchNorm1d(5, **options).to(backend.device) for _ in range(2))
    running = ours.running_mean, ours.running_var, ours.num_batches_tracked
    for training in (True, True, False):
        x = backend.randn(4, 9, 5) + 1
        norm = BatchNormState(ours.weight, ours.bias, *running, training, ours.momentum)
        assert_close(functional.batch_norm(x, norm, -1), theirs.train(training)(x.mT).mT)
    assert_close(ours.state_dict(), theirs.state_dict())
