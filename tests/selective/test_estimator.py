import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import tsfast
from tsfast.selective import fit_estimator, with_starts

LOOKBACK, HORIZON = 24, 6


def windows(steps=1500):
    torch.manual_seed(0)
    waves = (torch.arange(steps)[:, None] / torch.tensor([2.0, 3.0])).sin()
    cut = (waves + 0.2 * torch.randn(steps, 2)).unfold(0, LOOKBACK + HORIZON, 1).mT
    return cut[:, :LOOKBACK].clone(), cut[:, LOOKBACK:].clone()


def loader(x, y):
    return DataLoader(TensorDataset(x, y), 100)


def test_it_is_the_least_squares_fit():
    x, y = windows()
    x, y = x + 2, y + 2.5
    rows, targets = (part.mT.flatten(0, 1).double() for part in (x, y))
    rows = torch.nn.functional.pad(rows, (0, 1), value=1)
    best = (rows @ torch.linalg.pinv(rows) @ targets - targets).square().mean()
    estimator = fit_estimator(loader(x, y))
    assert best <= (estimator(x) - y).square().mean() < 1.01 * best
    assert not estimator(x).requires_grad


def test_the_level_and_the_scale_do_not_matter():
    x, y = windows()
    moved = fit_estimator(loader(50 * x + 3000, 50 * y + 3000))
    found = (moved(50 * x + 3000) - 3000) / 50
    assert_close(found, fit_estimator(loader(x, y))(x), atol=1e-3, rtol=0)


def test_missing_targets_do_not_pull_it_towards_the_level():
    x, y = windows()
    gappy = y.masked_fill(torch.rand_like(y) < 0.4, torch.nan)
    x[5], x[9, 3] = torch.nan, torch.nan
    errors = [
        (fit_estimator(loader(x, targets))(x[10:]) - y[10:]).square().mean()
        for targets in (y, gappy)
    ]
    assert errors[1] < 1.05 * errors[0]
    assert fit_estimator(iter(loader(x, gappy)))(x[10:]).isfinite().all()


def test_other_libraries_batches_give_the_same_model():
    x, y = windows()
    expected = fit_estimator([(x, y)])(x)
    labelled = torch.cat((x[:, -3:], y), 1)
    assert_close(fit_estimator([[x.double(), labelled.double(), x]], HORIZON)(x), expected)
    assert_close(fit_estimator([{"past_values": x, "future_values": y}])(x), expected)


def test_it_takes_the_batches_that_it_was_fitted_to():
    x, y = windows()
    observed = torch.rand_like(x) > 0.1, torch.rand_like(y) > 0.1
    gappy = [
        part.double().where(mask, torch.nan) for part, mask in zip((x, y), observed, strict=True)
    ]
    expected = fit_estimator([gappy])(gappy[0])
    batch = {"past_values": x, "future_values": y + 99 * ~observed[1]}
    batch |= {"past_observed_mask": observed[0], "future_observed_mask": observed[1]}
    assert expected.isfinite().all()
    assert_close(fit_estimator([batch])(x, observed[0]), expected)


def test_it_draws_no_random_numbers_and_ignores_autocast():
    x, y = windows()
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        estimator = fit_estimator([(x, y)])
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(estimator.state_dict(), fit_estimator([(x, y)]).state_dict())


def test_a_constant_series_is_continued():
    x = torch.full((4, LOOKBACK, 1), 3.0)
    assert_close(fit_estimator([(x, x[:, :2])])(x), x[:, :2])


X = torch.ones(2, 8, 3)


@pytest.mark.parametrize(
    ("error", "words", "batches"),
    [
        (TypeError, "pick them out", [{"x": X}]),
        (TypeError, "two tensors", [X]),
        (ValueError, "not single windows", [(X[0], X[0])]),
        (ValueError, "only the variables that are forecast", [(X, X[..., :1])]),
        (ValueError, "one size", [(X, X), (X, X[:, :2])]),
        (ValueError, "no window", []),
        (ValueError, "no window", [(X, X * torch.nan)]),
        (ValueError, "infinite", [(X, X * torch.inf)]),
    ],
)
def test_bad_batches(error, words, batches):
    with pytest.raises(error, match=words):
        fit_estimator(batches)


@pytest.mark.filterwarnings("error")
def test_a_plain_loop_drops_by_both_masks():
    x, y = windows(600)
    data = DataLoader(TensorDataset(x, y), 64, shuffle=True)
    model = tsfast.models.DLinear(2, LOOKBACK, HORIZON)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    criterion = tsfast.SelectiveLoss(600, 2, 0.25, 0.2)
    estimator, shares = fit_estimator(data), []
    for _ in range(6):
        for history, target, start in with_starts(data):
            optimizer.zero_grad()
            criterion(model(history), target, start, estimator(history)).backward()
            optimizer.step()
        shares.append(criterion.keep.float().mean().item())
        criterion.end_epoch()
    assert shares[0] == pytest.approx(5 / 6) and shares[-1] < 0.72
    assert (model(x) - y).square().mean() < 0.1
