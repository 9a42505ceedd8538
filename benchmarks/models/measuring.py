"""Times one model's versions in turns, after comparing their results with the stock model's."""

import copy
import statistics
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import onnx_rival
import products
import torch
from cases import Case
from torch import Tensor, nn

import tsfast
from tsfast._timing import Call, time_in_turns, wall_seconds

ACCELERATED: dict[str, Callable[[nn.Module], Any]] = {
    "default": tsfast.accelerate,
    "fuse_dropout": partial(tsfast.accelerate, fuse_dropout=True),
}
COMPILED: dict[str, Callable[[nn.Module], Any]] = {
    "compile": partial(torch.compile, dynamic=False),
    "compile_tsfast": partial(torch.compile, dynamic=False, backend="tsfast"),
}
CONTENDERS = *ACCELERATED, *COMPILED, "onnx"
TOLERANCE = 1e-4
_SHORT_SECONDS = 0.05


class Mismatch(Exception):
    """A version's results are not the stock model's."""


def infer(case: Case, model: nn.Module, x: Tensor) -> Tensor:
    with torch.no_grad():
        return case.forecast(model, x)


def train(case: Case, model: nn.Module, x: Tensor) -> None:
    model.zero_grad()
    case.forecast(model, x).square().mean().backward()


def seeded(run: Call) -> Any:
    torch.manual_seed(1)
    return run()


def relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual - expected).norm() / expected.norm())


def check(actual: Tensor, expected: Tensor) -> None:
    if not (error := relative_error(actual, expected)) < TOLERANCE:
        raise Mismatch(f"its results are off by {error:.1e}")


def gradient(model: nn.Module) -> Tensor:
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])


def seconds_when_warm(run: Call) -> float:
    """A short run is made twice, or its time would depend on what the one before left in cache."""
    run()
    return wall_seconds(run)


def against_stock(runs: dict[str, Call], seconds: float) -> dict[str, Any]:
    """Each run's speed-up over the one called "stock": the median of the ratios within a turn."""
    is_short = wall_seconds(runs["stock"]) < _SHORT_SECONDS
    times = time_in_turns(runs, seconds, timer=seconds_when_warm if is_short else wall_seconds)
    stock = times.pop("stock")
    result: dict[str, Any] = {"stock_ms": round(1e3 * statistics.median(stock), 2)}
    for name, samples in times.items():
        ratios = [before / after for before, after in zip(stock, samples, strict=True)]
        low, median, high = (round(q, 2) for q in statistics.quantiles(ratios, n=4))
        result[name] = {"speedup": median, "quartiles": [low, high], "turns": len(stock)}
    return result


def time_runs(runs: dict[str, Call], failures: dict[str, str], seconds: float) -> dict[str, Any]:
    """Every run has been called once. An accelerated model times its own second call too."""
    for name in runs.keys() & ACCELERATED:
        runs[name]()
    result = against_stock(runs, seconds)
    share = products.seconds_at_peak(runs["stock"]) / (1e-3 * result["stock_ms"])
    result["products_share"] = round(share * result["default"]["speedup"], 2)
    return result | ({"failures": failures} if failures else {})


def note_failure(name: str, error: Exception, failures: dict[str, str]) -> None:
    """A rival's failure must not cost the others' results."""
    if name in ACCELERATED:
        raise error
    failures[name] = type(error).__name__
    print(f"{name} failed: {str(error).strip()[:200]}")


def time_inference(
    case: Case, models: dict[str, Any], x: Tensor, with_onnx: bool, seconds: float
) -> dict[str, Any]:
    runs: dict[str, Call] = {"stock": partial(infer, case, models["stock"].eval(), x)}
    expected, failures = seeded(runs["stock"]), dict[str, str]()
    for name in [name for name in models if name != "stock"] + ["onnx"] * with_onnx:
        try:
            if name == "onnx":
                run = onnx_rival.exported(case, x)
            else:
                run = partial(infer, case, models[name].eval(), x)
            check(seeded(run), expected)
            runs[name] = run
        except Exception as error:
            note_failure(name, error, failures)
    return time_runs(runs, failures, seconds)


def time_training(case: Case, models: dict[str, Any], x: Tensor, seconds: float) -> dict[str, Any]:
    """Only the default version draws the stock masks, so only its gradients can be compared."""
    runs, failures = dict[str, Call](), dict[str, str]()
    for name, model in models.items():
        run = partial(train, case, model.train(), x)
        try:
            seeded(run)
            runs[name] = run
        except Exception as error:
            note_failure(name, error, failures)
    # Rounding can tip a ReLU's input across zero, so a mismatch fails the run only at its end.
    error = relative_error(gradient(models["default"]), gradient(models["stock"]))
    return time_runs(runs, failures, seconds) | {"gradient_error": float(f"{error:.1e}")}


def measure(
    case: Case, contenders: Collection[str], at_batch_1: bool, seconds: float
) -> dict[str, Any]:
    torch.compiler.reset()
    x, with_onnx = torch.randn(case.batch, case.lookback, case.variables), "onnx" in contenders
    models = {"stock": case.model} | {
        name: convert(copy.deepcopy(case.model))
        for name, convert in (ACCELERATED | COMPILED).items()
        if name in contenders
    }
    result: dict[str, Any] = {"input": list(x.shape)}
    # Inference comes first, while the norms' running statistics are the same in all.
    if at_batch_1:
        alone = {"stock": case.model, "default": tsfast.accelerate(copy.deepcopy(case.model))}
        result["batch 1"] = time_inference(case, alone, x[:1], with_onnx, seconds / 2)
    in_eval = {name: model for name, model in models.items() if name != "fuse_dropout"}
    result["inference"] = time_inference(case, in_eval, x, with_onnx, seconds)
    result["training"] = time_training(case, models, x, 2 * seconds)
    return result
