import numpy as np
import pytest
import torch

from tsfast.training import TimeSeries, TrainConfig, train
from tsfast.training.data import Data, Scaler
from tsfast.training.ranks import Ranks
from tsfast.training.resolve import resolve_run
from tsfast.training.run import prepare
from tsfast.training.splits import split_rows
from tsfast.training.windows import Windows


def windows_in(values, rows, lookback, horizon, *targets):
    data = Data(TimeSeries(values.numpy()), None, 0, values, None, None)
    starts = np.arange(max(rows.start, lookback), rows.stop - horizon + 1)
    return Windows(data, starts, lookback, horizon, *targets)


def test_the_ett_split_has_the_papers_window_counts():
    split = split_rows(17420, "etth", 336, 96)
    assert split == (range(8640), range(8640, 11520), range(11520, 14400))
    config = TrainConfig(model="dlinear", lookback=336, horizon=96, split="etth")
    _, loop, test = prepare(
        resolve_run(TimeSeries(np.ones(17420)), config), Ranks(torch.device("cpu"))
    )
    assert [len(part) for part in (loop.training, loop.validation, test)] == [8209, 2785, 2785]


def test_fractions_and_counts():
    assert split_rows(101, (0.7, 0.1, 0.2), 8, 4) == (range(70), range(70, 81), range(81, 101))
    assert split_rows(101, (50, 20, 0), 8, 4) == (range(50), range(50, 70), range(70, 70))


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ((0.7, 0.2, 0.2), "add up to 1"),
        ((1, 0, 0), "only the test part may be 0"),
        ("ett", "etth, ettm"),
        ("etth", "needs 14400 rows, but the data has 100"),
        ((0.1, 0.5, 0.4), "the training part gets 10 of the 100, but needs 12"),
        ((0.9, 0.03, 0.07), "the validation part gets 3"),
    ],
)
def test_bad_splits(split, message):
    with pytest.raises(ValueError, match=message):
        split_rows(100, split, 8, 4)


def test_windows_are_views_that_reach_back_one_lookback():
    data = torch.arange(60.0).view(30, 2)
    windows = windows_in(data, range(10, 20), 4, 3, slice(1, 2))
    data += 100  # seen by the windows only if they are views
    batch = windows.batch(torch.tensor([0, len(windows) - 1]))
    assert batch.start.tolist() == [10, 17]
    assert torch.equal(batch.x, torch.stack((data[6:10], data[13:17])))
    assert torch.equal(batch.y, torch.stack((data[10:13, 1:], data[17:20, 1:])))
    assert batch.x_mask is None and batch.y_mask is None


def test_missing_values_are_masked_and_the_data_is_left_alone():
    data = torch.ones(8, 1)
    data[1] = data[3] = torch.nan
    batch = windows_in(data, range(8), 3, 2).batch(torch.tensor([0]))
    assert batch.x_mask.flatten().tolist() == [True, False, True]
    assert batch.y_mask.flatten().tolist() == [False, True]
    assert batch.x.isfinite().all() and batch.y.isfinite().all()
    assert data.isnan().sum() == 2


def test_scaling_sees_only_the_training_rows_and_keeps_digits():
    values = np.array([[1e12 - 1, 0.1], [np.nan, 0.1], [1e12 + 1, 0.1], [1e12 + 50, 2.1]])
    scaled = Scaler.fit(values[:3]).scale(values, torch.device("cpu"))
    np.testing.assert_allclose(scaled, [[-1, 0], [np.nan, 0], [1, 0], [50, 2]], atol=1e-12)


def test_an_empty_column_is_named():
    with pytest.raises(ValueError, match="column 'b' has no value"):
        train(TimeSeries(np.r_[np.full(290, np.nan), np.ones(10)], "b"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((0, 2)),), "not empty"),
        ((np.zeros((3, 2)), ["a"]), "2 different names"),
        ((np.array([1, np.inf]),), "infinite at index 1"),
        ((np.zeros(3), ["a"], [1, 2]), "3 entries"),
    ],
)
def test_bad_series(arguments, message):
    with pytest.raises(ValueError, match=message):
        TimeSeries(*arguments)
