"""Errors that are alike for every value, so that a sum or a norm magnifies them.

The usual bound would hide them on most inputs, because stock PyTorch has such errors too.
"""

import pytest
import torch

from tests.support.cases.patch_embed import Embed
from tests.support.cases.patch_mixer import Mixer
from tests.support.cases.revin import Norm
from tests.support.cases.selective import Moments
from tests.support.compare import Trial
from tsfast import functional

EPS = torch.finfo(torch.float32).eps


def errors_in_ulps(trial):
    """Of each result's largest value, or of 1."""
    got, exact = trial.run(), trial.exact()
    return {
        name: ((got[name] - value).abs().max() / value.abs().max().clamp(min=1)).item() / EPS
        for name, value in exact.items()
    }


@pytest.mark.parametrize("masked", [False, True])
def test_revins_mean_of_whole_numbers(cpu, masked):
    x = (100 * torch.randn(64, 27, 7)).round()
    x[..., 0] = 0.1  # Its center is taken again. The others' must stay.
    mask = torch.ones_like(x, dtype=torch.bool) if masked else None
    mean = functional.revin_norm(x, mask=mask)[1].mean
    exact = x.double().mean(1, keepdim=True)
    ulps = (mean - exact).abs() / exact.abs().clamp(min=1) / EPS
    assert ulps.mean() <= 0.5


@pytest.mark.parametrize("subtract_last", [False, True])
@pytest.mark.parametrize("mask", [None, "random"])
@pytest.mark.parametrize("layout", ["contiguous", "transposed"])
def test_revins_gradient_through_a_mean_of_a_million(fused, layout, mask, subtract_last):
    options = {"layout": layout, "mask": mask, "subtract_last": subtract_last}
    case = Norm((2, 96, 3), values="level", detach_stats=False, **options)
    assert errors_in_ulps(Trial(case, fused))["dx"] <= 8


@pytest.mark.parametrize("shape", [(8, 4, 40), (3, 4, 256)], ids=["packed", "in place"])
def test_a_depthwise_bias_far_above_the_spread(cpu, shape):
    trial = Trial(Mixer(shape, out=3), cpu)
    trial.inputs["bias1"][1::2] = 1e4
    errors = errors_in_ulps(trial)
    assert max(errors.values()) <= 64, errors


def test_an_even_gradient_stops_at_a_norm_with_a_large_mean(fused):
    """The standardized values sum to 0 only about the unrounded mean."""
    trial = Trial(Mixer((8, 4, 40), gradient_layout="scalar"), fused)
    trial.inputs["bias2"].fill_(1e4)
    got = trial.run()
    assert got["dgamma2"].abs().max() <= EPS * got["dbeta2"].abs().max()


def test_an_even_gradient_stops_at_the_first_norm_too(fused):
    """A frozen second norm, past the GELU's bend, passes it on as it is."""
    trial = Trial(Mixer((8, 4, 40), gradient_layout="scalar", norms=("train", "eval")), fused)
    trial.inputs["bias1"].fill_(1e4)
    trial.inputs["bias2"].fill_(100)
    got = trial.run()
    assert got["dgamma1"].abs().max() <= EPS * got["dbeta1"].abs().max()
    assert got["dbias1"].abs().max() <= 8 * EPS * got["dbeta1"].abs().max()


def test_a_gradient_of_ones_over_a_count_whose_reciprocal_rounds(fused):
    """In float32, 41 * (1 / 41) is less than 1."""
    trial = Trial(Mixer((1, 4, 41), out=4), fused)
    trial.incoming["y"] = torch.ones(1, 4, 41, device=fused.device)
    assert trial.run()["dbias2"].abs().max() <= EPS


def test_even_gradients_along_a_long_row(cpu):
    options = {"values": "constant", "gradient_layout": "scalar", "norms": ("eval", "eval")}
    errors = errors_in_ulps(Trial(Mixer((1, 4, 2**16 + 5), taps=1, **options), cpu))
    assert max(errors.values()) <= 32, errors


def test_even_gradients_over_many_patches(cpu):
    options = {"gradient_layout": "scalar", "patch_len": 1, "stride": 1, "width": 2}
    trials = [Trial(Embed((1, 50, 2), seed=seed, **options), cpu) for seed in range(100)]
    assert max(errors_in_ulps(trial)["dbias"] for trial in trials) <= 2


def test_the_squares_of_thousands_of_tied_residuals(cpu):
    case = Moments((2000, 19, 1), values="ties", other_layout="scalar", mask=None, spare_steps=2)
    assert errors_in_ulps(Trial(case, cpu))["squares"] <= 2
