"""Time whole models from other libraries before and after `tsfast.accelerate`.

Needs the packages of `make test-upstream`. Each model's outputs are compared first; then its
versions take turns, and a speed-up is the median of the ratios within a turn.
"""

import argparse
import copy
import importlib.metadata
import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import tsfast
from tsfast.bench.environment import environment

BATCH, LOOKBACK, HORIZON, VARIABLES = 32, 336, 96, 7
PATCH, STRIDE, DROPOUT = 16, 8, 0.2
# PatchTST's published size for the ETTh data sets.
WIDTH, HEADS, HIDDEN, LAYERS = 16, 4, 128, 3
PACKAGES = ("torch", "transformers", "neuralforecast", "darts", "basicts")


class Case(NamedTuple):
    name: str
    model: nn.Module
    forecast: Callable[[Any, Tensor], Tensor] = nn.Module.__call__


def transformers_cases() -> Iterator[Case]:
    import transformers as hf

    shared = {
        "num_input_channels": VARIABLES,
        "context_length": LOOKBACK,
        "prediction_length": HORIZON,
        "patch_length": PATCH,
        "patch_stride": STRIDE,
        "d_model": WIDTH,
    }
    patchtst = hf.PatchTSTConfig(
        **shared, num_attention_heads=HEADS, ffn_dim=HIDDEN, num_hidden_layers=LAYERS
    )
    mixer = hf.PatchTSMixerConfig(**shared, num_layers=LAYERS, dropout=DROPOUT)

    def forecast(model: Any, x: Tensor) -> Tensor:
        return model(x).prediction_outputs

    yield Case("transformers PatchTST", hf.PatchTSTForPrediction(patchtst), forecast)
    yield Case("transformers PatchTSMixer", hf.PatchTSMixerForPrediction(mixer), forecast)


def neuralforecast_cases() -> Iterator[Case]:
    from neuralforecast.models import PatchTST, TSMixer

    def forecast(model: Any, x: Tensor) -> Tensor:
        return model({"insample_y": x if model.MULTIVARIATE else x.mT.reshape(-1, LOOKBACK, 1)})

    sizes = {"hidden_size": WIDTH, "n_heads": HEADS, "linear_hidden_size": HIDDEN}
    patchtst = PatchTST(HORIZON, LOOKBACK, encoder_layers=LAYERS, dropout=DROPOUT, **sizes)
    yield Case("neuralforecast PatchTST", patchtst, forecast)
    yield Case("neuralforecast TSMixer", TSMixer(HORIZON, LOOKBACK, VARIABLES), forecast)


def darts_cases() -> Iterator[Case]:
    from darts import TimeSeries, models

    series = TimeSeries.from_values(torch.randn(LOOKBACK + HORIZON, VARIABLES).numpy())
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    for name in ("DLinear", "TiDE"):
        wrapper = getattr(models, f"{name}Model")(
            LOOKBACK,
            HORIZON,
            use_reversible_instance_norm=True,
            n_epochs=1,
            pl_trainer_kwargs={"accelerator": "cpu", **quiet},
        )
        yield Case(f"darts {name}", wrapper.fit(series).model, _darts_forecast)


def _darts_forecast(model: Any, x: Tensor) -> Tensor:
    from darts.models.forecasting.pl_forecasting_module import PLModuleInput

    return model(PLModuleInput(past_target=x)).prediction


def basicts_cases() -> Iterator[Case]:
    from basicts.models import PatchTST, iTransformer

    shared = {"input_len": LOOKBACK, "output_len": HORIZON, "num_features": VARIABLES}
    sizes = {"hidden_size": WIDTH, "n_heads": HEADS, "intermediate_size": HIDDEN}
    patchtst = PatchTST.PatchTSTConfig(**shared, **sizes, num_layers=LAYERS)
    yield Case("basicts PatchTST", PatchTST.PatchTSTForForecasting(patchtst))
    inverted = iTransformer.iTransformerConfig(**shared)
    yield Case("basicts iTransformer", iTransformer.iTransformerForForecasting(inverted))


def patchmixer_cases(clone: Path) -> Iterator[Case]:
    sys.path.insert(0, str(clone))
    config = SimpleNamespace(
        enc_in=VARIABLES,
        seq_len=LOOKBACK,
        pred_len=HORIZON,
        patch_len=PATCH,
        stride=STRIDE,
        mixer_kernel_size=8,
        d_model=256,
        e_layers=1,
        dropout=DROPOUT,
        head_dropout=0.0,
    )
    yield Case("PatchMixer repository", importlib.import_module("models.PatchMixer").Model(config))


def infer(case: Case, model: nn.Module, x: Tensor) -> None:
    with torch.no_grad():
        case.forecast(model, x)


def train(case: Case, model: nn.Module, x: Tensor) -> None:
    model.zero_grad()
    case.forecast(model, x).square().mean().backward()


def race(runs: dict[str, Callable[[], None]], seconds: float) -> dict[str, Any]:
    """Time each run against the one called "own", in rotating order, after one warm-up turn."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    order, deadline = list(runs), time.perf_counter() + seconds
    while len(times["own"]) < 8 or time.perf_counter() < deadline:
        for name in order:
            start = time.perf_counter()
            runs[name]()
            times[name].append(time.perf_counter() - start)
        order.append(order.pop(0))
    own = times.pop("own")[1:]
    result: dict[str, Any] = {"own_ms": round(1e3 * statistics.median(own), 2), "turns": len(own)}
    for name, samples in times.items():
        ratios = [before / after for before, after in zip(own, samples[1:], strict=True)]
        low, median, high = (round(q, 2) for q in statistics.quantiles(ratios, n=4))
        result[name] = {"speedup": median, "quartiles": [low, high]}
    return result


def measure(case: Case, seconds: float) -> dict[str, Any]:
    x = torch.randn(BATCH, LOOKBACK, VARIABLES)
    own = case.model.eval()
    fused = tsfast.accelerate(copy.deepcopy(own))
    with_dropout = tsfast.accelerate(copy.deepcopy(own), fuse_dropout=True)
    layers = {e.path: e.reason for e in tsfast.explain(fused) if e.status == "fused"}
    if not layers:
        raise SystemExit(f"Nothing is fused in {case.name}:\n{tsfast.explain(fused)}")
    with torch.no_grad():
        expected = case.forecast(own, x)
        for model in (fused, with_dropout):
            torch.testing.assert_close(case.forecast(model, x), expected, rtol=1e-4, atol=1e-4)
    models = {"own": own, "accelerated": fused}
    inference = race({name: partial(infer, case, m, x) for name, m in models.items()}, seconds)
    models["fuse_dropout"] = with_dropout
    steps = {name: partial(train, case, m.train(), x) for name, m in models.items()}
    return {"fused": layers, "inference": inference, "training": race(steps, 2 * seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patchmixer", type=Path, help="a clone of Zeying-Gong/PatchMixer")
    parser.add_argument("--seconds", type=float, default=1.5, help="a third of each model's time")
    parser.add_argument("--output", type=Path, help="write the results to this JSON file")
    options = parser.parse_args()
    if options.patchmixer and not (options.patchmixer / "models/PatchMixer.py").is_file():
        parser.error(f"{options.patchmixer} has no models/PatchMixer.py")
    if options.output and not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent} for --output")
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
    torch.manual_seed(0)

    cases = [*patchmixer_cases(options.patchmixer)] if options.patchmixer else []
    cases += [*transformers_cases(), *neuralforecast_cases(), *darts_cases(), *basicts_cases()]
    results = {}
    for case in cases:
        results[case.name] = result = measure(case, options.seconds)
        inference, training = result["inference"], result["training"]
        print(
            f"{case.name:<28}inference {inference['accelerated']['speedup']:.2f}x  "
            f"training {training['accelerated']['speedup']:.2f}x  "
            f"with fuse_dropout {training['fuse_dropout']['speedup']:.2f}x"
        )
    if options.output:
        report = {
            "processor": environment()["processor"],
            "threads": torch.get_num_threads(),
            "versions": {name: importlib.metadata.version(name) for name in PACKAGES},
            "input": [BATCH, LOOKBACK, VARIABLES],
            "horizon": HORIZON,
            "models": results,
        }
        options.output.write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
