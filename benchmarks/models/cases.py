"""Forecasters from other libraries: twelve at their papers' sizes, and all of neuralforecast's."""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

HORIZON, VARIABLES = 96, 7
PACKAGES = (
    *("torch", "onnxruntime", "transformers", "neuralforecast"),
    *("darts", "basicts", "granite-tsfm", "pypots"),
)


class Case(NamedTuple):
    """`forecast(model, x)` takes `[batch, lookback, variables]`."""

    model: nn.Module
    batch: int
    lookback: int
    forecast: Callable[[Any, Tensor], Tensor] = lambda model, x: model(x)
    variables: int = VARIABLES


def _transformers_forecast(model: Any, x: Tensor) -> Tensor:
    return model(x).prediction_outputs


def _neuralforecast_forecast(model: Any, x: Tensor) -> Tensor:
    exogenous = dict.fromkeys(("hist_exog", "futr_exog", "stat_exog"))
    if model.MULTIVARIATE:
        return model({"insample_y": x, **exogenous})
    series = x.mT.reshape(-1, x.shape[1], 1)
    return model({"insample_y": series, **exogenous}).reshape(-1, VARIABLES, HORIZON).mT


def neuralforecast_model(name: str, batch: int, lookback: int, **sizes: Any) -> Case:
    model = getattr(importlib.import_module("neuralforecast.models"), name)
    return Case(model(HORIZON, lookback, **sizes), batch, lookback, _neuralforecast_forecast)


def _windows_forecast(model: Any, x: Tensor) -> Tensor:
    exogenous = dict.fromkeys(("hist_exog", "futr_exog", "stat_exog"))
    return model({"insample_y": x, "insample_mask": torch.ones_like(x), **exogenous})


def _at_default_widths(name: str) -> Case:
    """A model of neuralforecast's, on a batch of windows as its own training step gives them."""
    cls = getattr(importlib.import_module("neuralforecast.models"), name)
    variables = VARIABLES if cls.MULTIVARIATE else 1
    model = cls(HORIZON, input_size=96, **({"n_series": variables} if cls.MULTIVARIATE else {}))
    batch = _SMALLER_BATCHES.get(name, model.windows_batch_size)
    return Case(model, batch, 96, _windows_forecast, variables)


def _darts(name: str, batch: int, lookback: int, **settings: Any) -> Case:
    from darts import TimeSeries, models
    from darts.models.forecasting.pl_forecasting_module import PLModuleInput

    def forecast(model: Any, x: Tensor) -> Tensor:
        return model(PLModuleInput(past_target=x)).prediction.squeeze(3)

    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    wrapper = getattr(models, name)(
        lookback,
        HORIZON,
        n_epochs=1,
        random_state=0,
        pl_trainer_kwargs={"accelerator": "cpu", **quiet},
        **settings,
    )
    # darts builds its network only when it fits.
    wrapper.fit(TimeSeries.from_values(torch.randn(lookback + HORIZON, VARIABLES).numpy()))
    return Case(wrapper.model, batch, lookback, forecast)


def _basicts(name: str, batch: int, lookback: int, **sizes: Any) -> Case:
    package = importlib.import_module(f"basicts.models.{name}")
    config = getattr(package, f"{name}Config")(
        input_len=lookback, output_len=HORIZON, num_features=VARIABLES, **sizes
    )
    return Case(getattr(package, f"{name}ForForecasting")(config), batch, lookback)


def _transformers(name: str, batch: int, lookback: int, **sizes: Any) -> Case:
    import transformers

    config = getattr(transformers, f"{name}Config")(
        num_input_channels=VARIABLES, context_length=lookback, prediction_length=HORIZON, **sizes
    )
    model = getattr(transformers, f"{name}ForPrediction")(config)
    return Case(model, batch, lookback, _transformers_forecast)


def _tiny_time_mixer() -> Case:
    from tsfm_public.models.tinytimemixer import TinyTimeMixerConfig, TinyTimeMixerForPrediction

    config = TinyTimeMixerConfig(
        num_input_channels=VARIABLES,
        context_length=512,
        prediction_length=HORIZON,
        patch_length=64,
        patch_stride=64,
        d_model=192,
        num_layers=2,
        adaptive_patching_levels=3,
        decoder_d_model=128,
        decoder_num_layers=2,
        dropout=0.2,
        head_dropout=0.2,
    )
    return Case(TinyTimeMixerForPrediction(config), 64, 512, _transformers_forecast)


def _modern_tcn() -> Case:
    from pypots.forecasting import ModernTCN

    def forecast(model: Any, x: Tensor) -> Tensor:
        return model({"X": x, "missing_mask": torch.ones_like(x)})["forecasting"]

    wrapper = ModernTCN(
        n_steps=336,
        n_features=VARIABLES,
        n_pred_steps=HORIZON,
        n_pred_features=VARIABLES,
        patch_size=8,
        patch_stride=4,
        downsampling_ratio=2,
        ffn_ratio=1,
        num_blocks=[1],
        large_size=[51],
        small_size=[5],
        dims=[64],
        backbone_dropout=0.3,
        head_dropout=0.0,
        use_multi_scale=False,
        apply_nonstationary_norm=True,
        device="cpu",
    )
    return Case(wrapper.model, 128, 336, forecast)


def inline_revin() -> Case:
    """neuralforecast's iTransformer normalises and denormalises in its own `forecast` method."""
    sizes = {"hidden_size": 64, "d_ff": 64, "n_heads": 4}
    return neuralforecast_model("iTransformer", 64, 96, n_series=VARIABLES, **sizes)


def patchmixer_repository(clone: Path) -> Case:
    sys.path.insert(0, str(clone))
    config = SimpleNamespace(
        enc_in=VARIABLES,
        seq_len=336,
        pred_len=HORIZON,
        patch_len=16,
        stride=8,
        mixer_kernel_size=8,
        d_model=256,
        e_layers=1,
        dropout=0.2,
        head_dropout=0.0,
    )
    return Case(importlib.import_module("models.PatchMixer").Model(config), 32, 336)


# Each name is "model (package)".
AT_PAPERS_SIZES: dict[str, Callable[[], Case]] = {
    "PatchTST (neuralforecast)": lambda: neuralforecast_model(
        "PatchTST", 128, 336, hidden_size=16, n_heads=4, linear_hidden_size=128, dropout=0.3
    ),
    "DLinear (darts)": lambda: _darts("DLinearModel", 32, 336, shared_weights=True),
    "TimeMixer (neuralforecast)": lambda: neuralforecast_model(
        "TimeMixer",
        128,
        96,
        n_series=VARIABLES,
        d_model=16,
        d_ff=32,
        e_layers=2,
        down_sampling_layers=3,
        channel_independence=1,
    ),
    "TSMixer (neuralforecast)": lambda: neuralforecast_model(
        "TSMixer", 32, 512, n_series=VARIABLES
    ),
    "TinyTimeMixer (granite-tsfm)": _tiny_time_mixer,
    "iTransformer (basicts)": lambda: _basicts(
        "iTransformer", 32, 96, hidden_size=256, intermediate_size=256, n_heads=8, num_layers=2
    ),
    "ModernTCN (pypots)": _modern_tcn,
    "Linear with RevIN (darts)": lambda: _darts(
        "NLinearModel",
        128,
        336,
        shared_weights=True,
        normalize=False,
        use_reversible_instance_norm=True,
    ),
    "PatchTST (transformers)": lambda: _transformers(
        "PatchTST",
        128,
        336,
        patch_length=16,
        patch_stride=8,
        d_model=16,
        num_attention_heads=4,
        ffn_dim=128,
        pooling_type=None,
        positional_dropout=0.3,
        path_dropout=0.3,
        ff_dropout=0.3,
    ),
    "PatchTST (basicts)": lambda: _basicts(
        "PatchTST", 128, 336, hidden_size=16, n_heads=4, intermediate_size=128, num_layers=3
    ),
    "PatchTSMixer (transformers)": lambda: _transformers(
        "PatchTSMixer", 32, 336, patch_length=16, patch_stride=8, d_model=16, dropout=0.2
    ),
    "TiDE (darts)": lambda: _darts("TiDEModel", 32, 336, use_reversible_instance_norm=True),
}
# One of each architecture.
FIRST_EIGHT = list(AT_PAPERS_SIZES)[:8]

# Every model of neuralforecast 3.3 but HINT, which has no network of its own.
_NEURALFORECAST = """
    Autoformer BiTCN DeepAR DeepNPTS DilatedRNN DLinear FEDformer GRU Informer iTransformer KAN LSTM
    MLP MLPMultivariate NBEATS NBEATSx NHITS NLinear PatchTST RMoK RNN SOFTS SOFTSSharp StemGNN TCN
    TFT TiDE TimeLLM TimeMixer TimesNet TimeXer TSMixer TSMixerx VanillaTransformer XLinear xLSTM
"""
# A batch has the model's default number of windows, unless a step would then take seconds.
_SMALLER_BATCHES = {
    **dict.fromkeys(("Autoformer", "FEDformer", "Informer", "TFT", "VanillaTransformer"), 64),
    **dict.fromkeys(("DeepAR", "PatchTST"), 256),
    "TimeLLM": 2,
    "TimesNet": 8,
    "xLSTM": 32,
}
AT_DEFAULT_WIDTHS = {name: partial(_at_default_widths, name) for name in _NEURALFORECAST.split()}
CASES: dict[str, Callable[[], Case]] = AT_PAPERS_SIZES | AT_DEFAULT_WIDTHS
