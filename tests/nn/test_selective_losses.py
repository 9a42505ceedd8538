"""SelectiveLoss's three losses, its reminders, and the call that neuralforecast makes."""

import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.support.observing import operators_run, start_unread
from tsfast import SelectiveLoss

STOCK = {"mse": F.mse_loss, "mae": F.l1_loss, "huber": partial(F.huber_loss, delta=0.5)}
START = torch.tensor([0, 3, 7, 14])


def build(backend, loss):
    criterion = SelectiveLoss(20, 3, 0.3, 0.3, loss=loss, delta=0.5).to(backend.device)
    criterion.uncertain[::3] = True
    return criterion


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("loss", STOCK)
def test_each_loss_is_torchs_over_what_the_masks_keep(backend, loss, training):
    prediction, target, estimate = backend.randn(3, 4, 6, 3).unbind()
    mask = target > -1
    inputs = prediction.requires_grad_(), target.where(mask, torch.nan), START, estimate, mask
    criterion, plain = (build(backend, name).train(training) for name in (loss, "mse"))
    found = criterion(*inputs)
    plain(*inputs)
    assert torch.equal(criterion.keep, plain.keep) and torch.equal(criterion.moments, plain.moments)
    expected = STOCK[loss](prediction[plain.keep], target[plain.keep])
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value, prediction) for value in (found, expected)))


@pytest.mark.parametrize("loss", ["mae", "huber"])
def test_the_masks_stay_fused(fused, loss):
    prediction, target, estimate = fused.randn(3, 4, 6, 3).unbind()
    with operators_run() as ran:
        build(fused, loss)(prediction.requires_grad_(), target, START, estimate)
    assert any("selective_loss_forward" in name for name in ran)
    assert any("selective_moments" in name for name in ran)
    assert not any("sort" in name for name in ran)


@pytest.mark.parametrize("loss", ["mae", "huber"])
def test_half_precision_is_summed_in_float32_and_nothing_kept_gives_zero(backend, loss):
    prediction = backend.randn(4, 6, 3).bfloat16().requires_grad_()
    criterion = build(backend, loss).eval()
    found = criterion(prediction, prediction.detach() + 1, mask=prediction > 99)
    assert found == 0 and found.dtype == torch.float32
    assert not torch.autograd.grad(found, prediction)[0].any()


def test_a_bad_start_on_the_device_makes_any_loss_nan(backend):
    prediction, target, estimate = backend.randn(3, 4, 6, 3).unbind()
    with start_unread():
        start = (START + 1).to(backend.device)
        found = build(backend, "mae")(prediction.requires_grad_(), target, start, estimate)
    assert found.isnan() and not torch.autograd.grad(found, prediction)[0].any()


@pytest.mark.parametrize("loss", STOCK)
def test_it_compiles_once_and_whole(loss):
    torch.compiler.reset()
    graphs, criterion = [], SelectiveLoss(20, 3, 0.3, 0.3, loss=loss)
    compiled = torch.compile(criterion, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    prediction, target, estimate = torch.randn(3, 4, 6, 3).unbind()
    for _ in range(3):
        found = compiled(prediction, target, START, estimate)
    assert len(graphs) == 1
    assert_close(found, criterion(prediction, target, START, estimate))


def test_the_anomaly_mask_needs_no_start_and_no_sizes(backend):
    prediction, target, estimate = backend.randn(3, 4, 6, 3).unbind()
    criterion = SelectiveLoss(anomaly_ratio=0.3).to(backend.device)
    sized = SelectiveLoss(20, 3, anomaly_ratio=0.3).to(backend.device)
    expected = sized(prediction, target, START, estimate)
    assert criterion(prediction, target, estimate=estimate) == expected
    assert criterion(prediction, target, START, estimate) == expected
    assert sized(prediction, target, estimate=estimate) == expected
    criterion.end_epoch()
    assert criterion.kept == 4 * 4 * 3


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("'mse', 'mae' or 'huber'", {"loss": "l1"}),
        ("delta must be above 0", {"delta": 0}),
        ("needs num_steps and num_features", {"num_steps": 5, "uncertainty_ratio": 0.1}),
    ],
)
def test_bad_settings(words, options):
    with pytest.raises(ValueError, match=words):
        SelectiveLoss(**options)


def messages(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return caught


@pytest.mark.parametrize("ends_epochs", [True, False])
def test_a_forgotten_end_epoch_is_named_once(ends_epochs):
    criterion, (prediction, target) = SelectiveLoss(20, 3, 0.3), torch.randn(2, 5, 6, 3)

    def train():
        for _ in range(8):
            for start in torch.arange(15).split(5):
                criterion(prediction, target, start)
            if ends_epochs:
                criterion.end_epoch()

    found = [("end_epoch" in str(one.message), one.filename) for one in messages(train)]
    assert found == ([] if ends_epochs else [(True, __file__)])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_forgotten_eval_is_named_once_and_changes_no_value(mode):
    criterion = SelectiveLoss(anomaly_ratio=0.3)
    prediction, target, estimate = torch.randn(3, 4, 6, 3)
    expected, found = criterion(prediction, target, estimate=estimate), []

    def validate():
        with mode():
            found.extend(criterion(prediction, target, estimate=estimate) for _ in range(3))

    assert ["eval()" in str(one.message) for one in messages(validate)] == [True]
    assert found == [expected] * 3
    criterion = SelectiveLoss(anomaly_ratio=0.3).eval()
    assert messages(validate) == []


def test_neuralforecasts_call_drops_the_spikes_and_weights_the_rest():
    torch.manual_seed(0)
    windows = torch.arange(600.0).sin().unfold(0, 30, 1)[..., None]
    history, target = windows[:, :24], windows[:, 24:].clone()
    target[::10, 2] += 3
    prediction, weights = torch.full_like(target, -4.0), torch.rand(len(target), 1, 1) + 0.5
    criterion = SelectiveLoss(anomaly_ratio=0.2, loss="mae")
    found = criterion(y=target, y_hat=prediction, y_insample=history, mask=weights)
    assert (~criterion.keep).sum(1).unique().tolist() == [1]
    weights = weights * criterion.keep
    assert_close(found, (weights * (target - prediction).abs()).sum() / weights.sum())
    estimate = criterion._own_estimator.fit.forecast(history)
    assert (estimate - target)[:, 3:].abs().max() < 0.05
    with pytest.raises(ValueError, match="anomaly mask alone"):
        SelectiveLoss(600, 1, 0.3)(y=target, y_hat=prediction, y_insample=history)
