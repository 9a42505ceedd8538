from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tsfast import losses

PREDICTION, TARGET = torch.tensor([[1.0, 6, -3]]), torch.tensor([[2.0, 4, -3]])
HISTORY = torch.tensor([[1.0, 3, 5, 11]])


def pinball_90(prediction, target, mask=None):
    return losses.pinball(prediction[:, None], target, [0.9], mask)


BY_HAND = [
    pytest.param(losses.mae, 3 / 3, id="mae"),
    pytest.param(losses.mse_mae, (5 / 3 + 3 / 3) / 2, id="mse_mae"),
    pytest.param(losses.mape, (50 + 50) / 3, id="mape"),
    pytest.param(losses.smape, 200 * (1 / 3 + 2 / 10) / 3, id="smape"),
    pytest.param(partial(losses.mase, history=HISTORY, period=2), 1 / 6, id="mase"),
    pytest.param(pinball_90, (0.9 * 1 + 0.1 * 2) / 3, id="pinball"),
]


@pytest.mark.parametrize(("loss", "expected"), BY_HAND)
class TestEveryLoss:
    def test_value(self, loss, expected):
        assert loss(PREDICTION, TARGET).item() == pytest.approx(expected)
        assert loss(PREDICTION.half(), TARGET.long()).item() == pytest.approx(expected)

    def test_nan_under_the_mask_has_no_effect(self, loss, expected):
        prediction, target = (
            torch.cat([t, torch.tensor([[torch.nan]])], dim=1) for t in (PREDICTION, TARGET)
        )
        value = loss(prediction.requires_grad_(), target, mask=~target.isnan())
        value.backward()
        assert value.item() == pytest.approx(expected)
        assert prediction.grad.sign()[0, [0, 1, 3]].tolist() == [-1, 1, 0]
        assert prediction.grad.isfinite().all()

    def test_nothing_kept_gives_zero_and_a_kept_nan_gives_nan(self, loss, expected):
        assert loss(PREDICTION, TARGET, mask=torch.zeros(1, 3)) == 0
        assert loss(PREDICTION * torch.nan, TARGET).isnan()

    def test_unlike_shapes_are_not_broadcast(self, loss, expected):
        with pytest.raises(ValueError, match="shape"):
            loss(PREDICTION[..., None], TARGET)
        with pytest.raises(ValueError, match="mask"):
            loss(PREDICTION, TARGET, mask=torch.ones(3))
        with pytest.raises(TypeError, match="target must be a tensor"):
            loss(PREDICTION, TARGET.numpy())


def test_pinball_is_least_at_the_quantiles():
    target, levels = torch.arange(101.0)[None], (0.1, 0.5, 0.9)
    best = torch.tensor([10.0, 50, 90]).view(1, 3, 1).expand(1, 3, 101)
    for step in torch.cat([torch.eye(3), -torch.eye(3)]):
        moved = best + step.view(1, 3, 1)
        assert losses.pinball(moved, target, levels) > losses.pinball(best, target, levels)
    with pytest.raises(ValueError, match="between 0 and 1"):
        losses.pinball(best, target, (10, 50, 90))


def test_zero_targets():
    prediction, target = torch.tensor([0.0, 5, 3], requires_grad=True), torch.tensor([0.0, 0, 2])
    mape, smape = losses.mape(prediction, target), losses.smape(prediction, target)
    assert mape.item() == pytest.approx(50)
    assert smape.item() == pytest.approx((0 + 200 + 40) / 3)
    assert torch.autograd.grad(mape + smape, prediction)[0].isfinite().all()


def test_half_precision_does_not_overflow():
    big = torch.full((4,), 6e4, dtype=torch.float16)
    assert_close(losses.mae(big, -big), torch.tensor(12e4))


def test_mase_scales_each_series_by_its_own_observed_history():
    history = torch.tensor([[torch.nan, 0, 2, 4], [0, 10, 20, 30], [7, 7, 7, 7]]).T[None]
    prediction = torch.tensor([[[2.0, 30, 99]]])
    value = losses.mase(prediction, 0 * prediction, history, history_mask=~history.isnan())
    assert value.item() == pytest.approx((2 / 2 + 30 / 10) / 2)  # the flat series has no scale
    with pytest.raises(ValueError, match="period"):
        losses.mase(prediction, prediction, history, period=4)
    with pytest.raises(ValueError, match="history"):
        losses.mase(prediction, prediction, history[..., :1])
