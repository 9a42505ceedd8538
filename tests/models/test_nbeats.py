import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from tsfast.models import NBeats

from .helpers import perturb

INTERPRETABLE = {"stacks": ("trend", "seasonality"), "width": (16, 24)}


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("generic", {"blocks": 3, "width": 16}), ("interpretable", INTERPRETABLE)],
)
def test_official_checkpoint_gives_the_official_forecast(shared_file, name, arguments):
    golden = {
        k: torch.tensor(v) for k, v in np.load(shared_file(f"golden/nbeats-{name}.npz")).items()
    }
    state = {k.removeprefix("state/"): v for k, v in golden.items() if k.startswith("state/")}
    keys = list(state)
    model = NBeats(1, 18, 6, **arguments)
    model.load_state_dict(state)
    assert_close(model(golden["x"], golden["mask"]), golden["y"])
    assert list(state) == keys


def test_trend_is_a_polynomial_of_the_given_degree():
    model = NBeats(1, 18, 12, degree=3, **INTERPRETABLE)
    trend = model.decompose(torch.randn(5, 18))["trend"]
    assert trend.diff(3).abs().max() > 1e-4
    assert trend.diff(4).abs().max() < 1e-5


def test_seasonality_holds_the_harmonics_below_nyquist():
    model = NBeats(1, 18, 12, **INTERPRETABLE)
    spectrum = torch.fft.rfft(model.decompose(torch.randn(5, 18))["seasonality"]).abs().amax(0)
    assert spectrum[:-1].min() > 1e-2
    assert spectrum[-1] < 1e-5


@pytest.mark.parametrize("revin", [False, True])
def test_the_parts_sum_to_the_forecast(revin):
    stacks = ("trend", "generic", "seasonality", "generic")
    model = perturb(NBeats(3, 10, 5, stacks, blocks=2, width=8, revin=revin))
    x = 20 + 3 * torch.randn(4, 10, 3)
    parts = model.decompose(x)
    assert list(parts) == ["level", "trend", "generic_1", "seasonality", "generic_2"]
    assert_close(sum(parts.values()), model(x))
    assert_close(parts["level"], x[:, -1:].expand(4, 5, 3))


def test_the_level_is_the_last_observed_value():
    mask = torch.tensor([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 0, 0]])
    parts = NBeats(1, 4, 1, blocks=1, width=4).decompose(torch.arange(1.0, 13).view(3, 4), mask)
    assert parts["level"].tolist() == [[4], [6], [0]]


def test_variables_are_forecast_on_their_own():
    many, one = (NBeats(count, 10, 5, blocks=2, width=8) for count in (3, 1))
    one.load_state_dict(many.state_dict())
    x, mask = torch.randn(4, 10, 3), torch.rand(4, 10, 3) > 0.3
    assert_close(many(x, mask)[..., 1], one(x[..., 1], mask[..., 1]))


def test_revin_makes_the_forecast_follow_level_and_scale():
    model, x = NBeats(2, 10, 5, blocks=2, width=8, revin=True), torch.randn(4, 10, 2)
    assert_close((model(100 * x + 1000) - 1000) / 100, model(x), rtol=0, atol=1e-4)


def test_shared_blocks_have_one_set_of_weights_and_refuse_several():
    shared, apart = (NBeats(1, 10, 5, blocks=3, width=8, share_weights=s) for s in (True, False))
    assert 3 * len(list(shared.parameters())) == len(list(apart.parameters()))
    with pytest.raises(RuntimeError, match="share_weights"):
        shared.load_state_dict(apart.state_dict())
    apart.load_state_dict(shared.state_dict())
    x = torch.randn(4, 10)
    assert torch.equal(apart(x), shared(x))


def test_the_last_backcast_is_not_computed():
    with FlopCounterMode(display=False) as counter:
        NBeats(1, 10, 5, blocks=2, width=8, layers=1)(torch.randn(1, 10))
    assert counter.get_total_flops() == 2 * 8 * ((10 + 10 + 5) + (10 + 5))


def test_a_hook_on_the_last_layer_still_runs():
    model, x = NBeats(1, 10, 5, blocks=1, width=8), torch.randn(4, 10)
    model.blocks[0].basis_parameters.register_forward_hook(lambda _, __, theta: 0 * theta)
    assert torch.equal(model(x), x[:, -1:].expand(4, 5))


@pytest.mark.parametrize(
    "arguments",
    [{"stacks": ["cyclic"]}, {"stacks": []}, {"width": [8, 8]}, {"blocks": 0}, {"degree": -1}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        NBeats(1, 10, 5, **arguments)
