import pytest
import torch
from torch.testing import assert_close

from tsfast.models import DLinear


@pytest.mark.parametrize(
    ("kernel_size", "trend"), [(3, [1, 3, 6, 8]), (2, [1.5, 4.5, 7.5, 9]), (9, [3, 4, 5, 6])]
)
def test_the_trend_is_a_moving_average_with_repeated_ends(kernel_size, trend):
    model = DLinear(1, 4, 4, kernel_size)
    state = {key: torch.zeros_like(value) for key, value in model.state_dict().items()}
    x, trend = torch.tensor([0.0, 3, 6, 9]), torch.tensor(trend).float()
    for part, expected in (("trend", trend), ("remainder", x - trend)):
        model.load_state_dict({**state, f"{part}.weight": torch.eye(4)})
        assert_close(model(x.view(1, 4, 1)).flatten(), expected)


@pytest.mark.parametrize("individual", [False, True])
def test_individual_gives_each_variable_its_own_map(individual):
    y = DLinear(2, 8, 4, individual=individual)(torch.randn(3, 8, 1).expand(3, 8, 2))
    assert torch.allclose(y[..., 0], y[..., 1], atol=1e-6) != individual


def test_a_hole_takes_its_series_mean():
    model, x = DLinear(1, 3, 2), torch.tensor([1, torch.nan, 5]).view(1, 3, 1)
    assert_close(model(x, ~x.isnan()), model(x.nan_to_num(3)))
