"""SelectiveLoss keeps the same steps as its authors' code, the callback in `basicts`."""

from types import SimpleNamespace

import pytest
import torch

import tsfast

authors = pytest.importorskip("basicts.runners.callback.selective_learning")

FEATURES = 3


def both_masks(windows, horizon, uncertainty_ratio, anomaly_ratio, epochs):
    """Ours and theirs for each shuffled batch of random, and so tie-free, forecasts."""
    generator = torch.Generator().manual_seed(0)
    steps = windows + horizon - 1
    ours = tsfast.SelectiveLoss(steps, FEATURES, uncertainty_ratio, anomaly_ratio, "absolute")
    theirs = authors.SelectiveLearning(
        uncertainty_ratio or None, anomaly_ratio or None, torch.nn.Identity, ckpt_path="unused"
    )
    theirs.num_samples = windows
    runner = SimpleNamespace(
        status=authors.RunnerStatus.TRAINING,
        cfg={"output_len": horizon},
        _forward=lambda model, data, step: {"prediction": data["estimate"]},
    )
    series = torch.randn(steps, FEATURES, generator=generator)
    for _ in range(epochs):
        for start in torch.randperm(windows, generator=generator).split(32):
            target = series[start[:, None] + torch.arange(horizon)]
            prediction, estimate = torch.randn(2, *target.shape, generator=generator)
            valid = torch.ones_like(target, dtype=torch.bool)
            forward = {"prediction": prediction, "targets": target, "targets_mask": valid}
            data = {"idx": start, "estimate": estimate}
            theirs.on_compute_loss(runner, forward_return=forward, data=data)
            ours(prediction, target, start, estimate)
            yield valid if ours.keep is None else ours.keep, forward["targets_mask"]
        theirs.on_epoch_end(runner)
        ours.end_epoch()


@pytest.mark.parametrize("ratios", [(0.3, 0.3), (0.1, 0.0), (0.0, 0.45)])
def test_the_masks_are_equal(ratios):
    masks = list(both_masks(200, 24, *ratios, epochs=3))
    assert not masks[-1][0].all()
    for ours, theirs in masks:
        assert torch.equal(ours, theirs)


def test_a_score_exactly_on_the_quantile_is_kept_by_ours_alone():
    ((ours, theirs),) = both_masks(32, 9, 0.0, 0.25, epochs=1)
    assert (ours >= theirs).all()
    assert ((ours & ~theirs).sum(1) == 1).all()
