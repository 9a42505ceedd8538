from dataclasses import replace

import numpy as np
import pytest
import torch

import tsfast
from tsfast.training import Forecaster, TimeSeries, TrainConfig, read_csv, train
from tsfast.training.networks import MODELS

from .helpers import make_loop, make_series, small_config, step_gradient, waves, without_times


@pytest.mark.parametrize("model", MODELS)
def test_every_model_learns_through_holes_and_forecasts_in_the_datas_units(model, tmp_path):
    series = make_series(holes=0.03)
    config = small_config(model, epochs=12, uncertainty_ratio=0.05)
    result = train(series, config, tmp_path / "model.pt")
    assert result.test.mse < 0.1 * result.test.naive_mse

    forecast = Forecaster.load(tmp_path / "model.pt").forecast(series)
    np.testing.assert_array_equal(forecast.values, result.forecaster.forecast(series).values)
    count = len(forecast.columns)
    error = np.abs(forecast.values - waves(range(300, 306))[:, :count])
    assert (error.mean(axis=0) < 0.3 * np.array([50, 0.5])[:count]).all()
    assert bool(forecast.parts) == model.startswith("nbeats")
    if forecast.parts:
        np.testing.assert_allclose(sum(forecast.parts.values()), forecast.values, rtol=1e-5)
    if model == "demand-quantile":
        assert (forecast.quantiles[0.1] < forecast.values).all()
        assert (forecast.values < forecast.quantiles[0.9]).all()
        assert 0.5 < result.test.coverage < 1


def test_scores_cover_every_window_and_skip_holes():
    series = make_series(holes=0.1)
    result = train(series, small_config(batch_size=16))
    errors, naive_errors = [], []
    for start in range(240, 295):
        past, future = series.values[:start], series.values[start : start + 6]
        errors.append(result.forecaster.forecast(TimeSeries(past, series.columns)).values - future)
        naive_errors.append([column[~np.isnan(column)][-1] for column in past.T] - future)
    std, scores = np.nanstd(series.values[:210], axis=0), result.test
    assert scores.windows == 55
    assert scores.mse == pytest.approx(np.nanmean((errors / std) ** 2), rel=1e-5)
    assert scores.mae == pytest.approx(np.nanmean(np.abs(errors / std)), rel=1e-5)
    assert scores.naive_mse == pytest.approx(np.nanmean((naive_errors / std) ** 2), rel=1e-5)
    sales = np.array(errors)[..., 0]
    assert scores.column_mae["sales"] == pytest.approx(np.nanmean(np.abs(sales)), rel=1e-5)
    assert scores.column_mse["sales"] == pytest.approx(np.nanmean(sales**2), rel=1e-5)
    assert result.forecaster.score(series, range(240, 300), batch_size=16) == scores


def test_the_test_rows_have_no_effect_on_training():
    series, config = make_series(), small_config(anomaly_ratio=0.2)
    values = series.values.copy()
    values[240:] *= 3
    first, second = train(series, config), train(replace(series, values=values), config)
    assert without_times(first.history) == without_times(second.history)
    assert first.test.mse != second.test.mse


def test_the_seed_decides_the_run_and_the_callers_generator_is_untouched():
    series, state = make_series(), torch.get_rng_state()
    runs = [train(series, small_config("patchmixer", seed=seed)).test for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]
    assert torch.equal(torch.get_rng_state(), state)


def test_early_stopping_returns_the_best_epoch():
    noise = TimeSeries(np.random.default_rng(0).normal(size=150))
    result = train(noise, small_config("nbeats", epochs=100, patience=2))
    assert len(result.history) == result.best.number + 2
    best = min(epoch.validation_loss for epoch in result.history)
    assert result.forecaster.score(noise, range(105, 120)).mse == pytest.approx(best, rel=1e-5)


def test_accumulation_gives_the_gradient_of_the_mean_over_all_observed_targets():
    loop = make_loop(make_series(holes=0.3), small_config(batch_size=8, accumulate=3))
    indices = torch.arange(20)
    batch = loop.training.batch(indices)
    loss = (loop.network(batch.x, batch.x_mask) - batch.y)[batch.y_mask].square().mean()
    expected = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, loop.network.parameters())]
    )
    torch.testing.assert_close(step_gradient(loop, indices), expected)


@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_clipping_applies_to_the_unscaled_gradient(precision):
    loop = make_loop(make_series(), small_config(clip_norm=0.01, precision=precision))
    assert step_gradient(loop, torch.arange(32)).norm().item() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(("precision", "dtype"), [("bf16", torch.bfloat16), ("fp16", torch.half)])
def test_mixed_precision_computes_in_half_and_learns(precision, dtype):
    loop = make_loop(make_series(), small_config("patchmixer", precision=precision))
    seen = set()
    head = loop.network.model.model["head0"]
    head.register_forward_hook(lambda module, _, output: seen.add((module.training, output.dtype)))
    epochs = [loop.run_epoch() for _ in range(4)]
    assert seen == {(True, dtype), (False, torch.float32)}
    assert epochs[-1].validation_loss < 0.1


@pytest.mark.parametrize("loss", ["mse", "mae"])
def test_selective_learning_drops_what_its_ratios_say(loss):
    series, config = make_series(), small_config(horizon=12, loss=loss)
    plain = train(series, config).history
    anomaly = train(series, replace(config, anomaly_ratio=0.25)).history
    uncertainty = train(series, replace(config, uncertainty_ratio=0.25)).history
    assert [epoch.dropped for epoch in plain] == [0, 0]
    assert [epoch.dropped for epoch in anomaly] == [3 / 12, 3 / 12]
    assert anomaly[0].train_loss > plain[0].train_loss  # it drops the steps that are fitted best
    assert uncertainty[0].dropped == 0
    assert uncertainty[1].dropped == pytest.approx(0.25, abs=0.03)


def test_the_estimator_is_fitted_and_then_frozen():
    loop = make_loop(make_series(1500), small_config("patchmixer", anomaly_ratio=0.2))
    estimator, batch = loop.objective.estimator, loop.validation.batch(torch.arange(64))
    before = estimator(batch.x, None)
    assert (before - batch.y).square().mean() < 0.2
    loop.run_epoch()
    assert torch.equal(estimator(batch.x, None), before)


def test_the_clamp_is_at_zero_in_the_datas_units():
    series = TimeSeries(np.maximum(waves(range(300))[:, 0] - 1000, 0), ["sales"])
    config = small_config("demand", epochs=8)
    config = replace(config, model_args=config.model_args | {"non_negative": True})
    forecaster = train(series, config).forecaster
    forecast = forecaster.forecast(TimeSeries(series.values[:-6], ["sales"])).values
    assert 0 <= forecast.min() < 0.5 * series.values.mean()


def test_the_decay_schedule_and_the_dropped_last_step():
    loop = make_loop(make_series(), small_config(schedule="decay", lr=1.0, drop_last=True))
    rates = []
    for epoch in range(1, 7):
        assert [len(step) for step in loop.begin_epoch(epoch)] == [32] * 5
        rates.append(loop.optimizer.adamw.param_groups[0]["lr"])
    assert rates == pytest.approx([0.04, 1, 1, 1, 0.9, 0.81])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"epochs": 1.5}, "epochs must be a whole number"),
        ({"anomaly_ratio": 30}, "anomaly_ratio must be at least 0 and less than 1"),
        ({"lr": float("nan")}, "lr must be above 0"),
        ({"lr": 1e30}, "diverged in epoch 1"),
        ({"model": "lstm"}, "model must be one of patchmixer"),
        ({"model_args": {"width": 3}}, "'width' cannot be set on dlinear: choose from kernel_size"),
        ({"model_args": {"kernel_size": "wide"}}, "kernel_size must be of type int"),
        ({"model_args": {"kernel_size": object()}}, "to be saved in a checkpoint"),
        ({"target": "sales"}, "forecasts every column"),
        ({"model": "demand", "model_args": {}}, "name it with --target"),
        ({"model": "demand", "model_args": {}, "target": "cost"}, "no column 'cost'"),
        (
            {"model": "demand-quantile", "model_args": {"quantiles": (0.9,)}, "target": "sales"},
            "add 0.5",
        ),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        train(make_series(), replace(small_config(), **settings))


def test_empty_validation_rows_are_refused():
    series = make_series()
    series.values[210:240] = np.nan
    with pytest.raises(ValueError, match="rows 211 to 240, the validation targets"):
        train(series, small_config())


def test_patchmixer_on_the_cpu_back_end_tracks_the_reference_step_by_step(shared_file):
    series = read_csv(shared_file("data/ETTh1.csv"))
    model_args = {"d_model": 32, "dropout": 0.0}
    config = TrainConfig(model_args=model_args, lookback=336, horizon=96, split="etth", lr=1e-4)
    losses = {}
    for backend in ("cpu", "reference"):
        with tsfast.use_backend(backend):
            loop = make_loop(series, config)
            totals = torch.stack([loop.step(step) for step in loop.begin_epoch(1)[:50]])
        losses[backend] = totals[:, 0] / totals[:, 1]
    assert losses["cpu"][-10:].mean() < 0.7 * losses["cpu"][0]
    torch.testing.assert_close(losses["cpu"], losses["reference"], rtol=1e-5, atol=0)
