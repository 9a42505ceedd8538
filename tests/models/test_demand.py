import pytest
import torch
from torch.testing import assert_close

from tsfast import losses

from .helpers import HORIZON, LOOKBACK, build, fit, perturb, seasonal_windows

both_models = pytest.mark.parametrize("variant", ["point", "quantile"])


def loss(model, forecast, target):
    if hasattr(model, "quantiles"):
        return losses.pinball(forecast, target, model.quantiles)
    return losses.mae(forecast, target)


def test_the_band_covers_80_percent_of_held_out_noisy_data():
    model = build("quantile")

    def error():
        x, y = seasonal_windows(64, noise=0.3)
        return loss(model, model(x), y[..., 0])

    x, y = seasonal_windows(1000, noise=0.3)
    quantiles = fit(model, error, steps=200)(x)
    below = (y.transpose(1, 2) < quantiles).float().mean((0, 2))
    assert_close(below, torch.tensor(model.quantiles), rtol=0, atol=0.03)
    assert 0.77 < below[2] - below[0] < 0.83
    # The noise alone needs a band of 0.77; one that ignored the wave would need over 2.
    assert (quantiles[:, 2] - quantiles[:, 0]).mean() < 1.1


@pytest.mark.parametrize("levels", [(0.05, 0.25, 0.5, 0.9, 0.99), (0.1, 0.9), (0.5,), (0.8,)])
@pytest.mark.parametrize("revin_weight", [1.0, -1.0])
def test_quantiles_never_cross(levels, revin_weight):
    model = perturb(build("quantile", quantiles=levels), scale=1.0)
    torch.nn.init.constant_(model.revin.affine_weight, revin_weight)
    x = 100 * torch.randn(16, LOOKBACK, 1)
    assert model(x).shape == (16, len(levels), HORIZON)
    assert (model(x).diff(dim=1) >= 0).all()
    assert (model.head(torch.randn(16, HORIZON, 16)).diff(dim=1) >= 0).all()


@pytest.mark.parametrize(("variant", "units"), [("point", "normalized"), ("quantile", "raw")])
def test_an_exogenous_driver_lowers_the_error(variant, units):
    model = build(variant, num_exog=1, exog_units=units)

    def error(count=32, told=True):
        x, y = seasonal_windows(count)
        driver = torch.randn_like(y)
        return loss(model, model(x, future_exog=driver * told), (y + driver)[..., 0])

    fit(model, error, lr=2e-2)
    # Without the driver the best possible error is that of the quantiles of a standard normal.
    best_without = {"point": 0.79, "quantile": 0.25}[variant]
    assert error(256) < 0.3 * min(best_without, error(256, told=False))


@both_models
@pytest.mark.parametrize("units", ["normalized", "raw"])
def test_exogenous_units(variant, units):
    model = build(variant, num_exog=1, exog_units=units).eval()
    torch.nn.init.ones_(model.exog_head.weight)
    x, driver = 10 * torch.randn(4, LOOKBACK, 1), torch.randn(4, HORIZON, 1)
    effect = model(x, future_exog=driver) - model(x, future_exog=0 * driver)
    expected = driver if units == "raw" else driver * x.std(1, correction=0, keepdim=True)
    effect = effect.view(4, -1, HORIZON)
    assert_close(effect, expected.transpose(1, 2).expand_as(effect), rtol=0, atol=1e-4)


def test_static_features_tell_apart_series_with_like_histories():
    model = build("point", num_static=1)

    def error(count=32):
        x, y = seasonal_windows(count)
        jump = torch.randn(count, 1).sign()
        return losses.mae(model(x, static=jump), y[..., 0] + jump)

    fit(model, error)
    assert error(256) < 0.3  # 1 at best without the feature


@both_models
def test_the_forecast_is_in_the_units_of_the_target(variant):
    model, x = build(variant, num_features=3, target=-2).eval(), torch.randn(4, LOOKBACK, 3)
    moved = x * torch.tensor([2, 100, 5]) + torch.tensor([-7, 1000, 50])
    assert model.target == 1
    assert_close((model(moved) - 1000) / 100, model(x), rtol=0, atol=1e-4)


@both_models
def test_the_clamp_is_optional_and_for_inference_only(variant):
    clamped, free = build(variant, non_negative=True), build(variant)
    free.load_state_dict(clamped.state_dict())
    x = torch.randn(4, LOOKBACK, 1) + torch.tensor([-9, -9, 9, 9]).view(4, 1, 1)
    assert torch.equal(clamped(x), free(x))
    assert free.eval()(x).min() < 0
    assert torch.equal(clamped.eval()(x), free(x).clamp_min(0))


def test_alpha_chooses_between_a_line_and_a_zero_mean_residual():
    model, x = build("point").eval(), torch.randn(4, LOOKBACK, 1)
    torch.nn.init.constant_(model.head.alpha.bias, 50)
    assert model(x).diff(1).abs().max() > 1e-2
    assert model(x).diff(2).abs().max() < 1e-5

    torch.nn.init.constant_(model.head.alpha.bias, -50)
    torch.nn.init.zeros_(model.head.step_gate.gain)  # the same gate at every step
    assert model(x).diff(2).abs().max() > 1e-2
    assert_close(model(x).mean(1), x.mean((1, 2)))


@both_models
def test_side_inputs_must_match_the_model(variant):
    x, driver = torch.randn(4, LOOKBACK, 1), torch.randn(4, HORIZON, 2)
    with pytest.raises(ValueError, match="num_exog=0: leave future_exog out"):
        build(variant)(x, future_exog=driver)
    with pytest.raises(ValueError, match="num_static=2: pass static="):
        build(variant, num_static=2)(x)
    with pytest.raises(ValueError, match=f"future_exog must be.*horizon={HORIZON}"):
        build(variant, num_exog=2)(x, future_exog=driver[:, :1])


@pytest.mark.parametrize(
    ("variant", "name", "value"),
    [
        ("point", "target", 1),
        ("point", "patcher", "dynamic"),
        ("point", "patch_len", 64),
        ("point", "head", "linear"),
        ("point", "exog_units", "metres"),
        ("point", "num_exog", -1),
        ("point", "season", 1),
        ("quantile", "fusion", "sum"),
        ("quantile", "branches", (4, 2, 5)),
        ("quantile", "quantiles", (0.9, 0.5)),
        ("quantile", "quantiles", (10, 50, 90)),
    ],
)
def test_bad_arguments_are_named(variant, name, value):
    with pytest.raises(ValueError, match=name):
        build(variant, **{name: value})
