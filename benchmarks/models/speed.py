"""Time whole models from other libraries: stock, after `tsfast.accelerate`, and compiled.

Needs the packages of `make test-upstream`. Each model's results are compared first; then its
versions take turns, and a speed-up is the median of the ratios within a turn.
"""

import argparse
import copy
import importlib.metadata
import json
import logging
import os
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from cases import CASES, HORIZON, PACKAGES, TARGET_MODELS, VARIABLES, Case, patchmixer_repository
from torch import Tensor, nn

import tsfast
from tsfast._timing import Call, time_in_turns, wall_seconds
from tsfast.bench.environment import environment

CONTENDERS: dict[str, Callable[[nn.Module], Any]] = {
    "fuse_dropout": partial(tsfast.accelerate, fuse_dropout=True),
    "default": tsfast.accelerate,
    "compile": partial(torch.compile, dynamic=False),
}
COLUMNS = {
    "Training, `fuse_dropout`": ("training", "fuse_dropout"),
    "Training, default": ("training", "default"),
    "Training, `torch.compile`": ("training", "compile"),
    "Inference": ("inference", "fuse_dropout"),
    "Inference, `torch.compile`": ("inference", "compile"),
    "Batch 1, training": ("training at batch 1", "default"),
    "Batch 1, inference": ("inference at batch 1", "default"),
}
# With `fuse_dropout`: the geometric mean over TARGET_MODELS, and the least for any model.
TARGETS, FLOOR = {"training": 1.9, "inference": 1.7}, 0.97
AT_BATCH_1 = "training at batch 1", "inference at batch 1"


def infer(case: Case, model: nn.Module, x: Tensor) -> Tensor:
    with torch.no_grad():
        return case.forecast(model, x)


def train(case: Case, model: nn.Module, x: Tensor) -> None:
    model.zero_grad()
    case.forecast(model, x).square().mean().backward()


def gradient(case: Case, model: nn.Module, x: Tensor) -> Tensor:
    train(case, model, x)
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])


def check_results(case: Case, models: dict[str, nn.Module], x: Tensor) -> None:
    """In eval mode, where no dropout differs. Compiling that mode's gradients takes too long."""
    for compute in (infer, gradient):
        expected = compute(case, models["stock"], x)
        for name, model in models.items():
            if name != "stock" and (name != "compile" or compute is infer):
                error = (compute(case, model, x) - expected).norm() / expected.norm()
                if not error < 1e-4:
                    raise SystemExit(f"{name} is off by {error:.1e} in {compute.__name__}().")


def against_stock(runs: dict[str, Call], seconds: float) -> dict[str, Any]:
    """Each run's speed-up over the one called "stock", after two turns that warm up."""
    for _ in range(2):
        for run in runs.values():
            run()
    times = time_in_turns(runs, seconds)
    stock = times.pop("stock")
    result: dict[str, Any] = {"stock_ms": round(1e3 * statistics.median(stock), 2)}
    for name, samples in times.items():
        ratios = [before / after for before, after in zip(stock, samples, strict=True)]
        low, median, high = (round(q, 2) for q in statistics.quantiles(ratios, n=4))
        result[name] = {"speedup": median, "quartiles": [low, high], "turns": len(stock)}
    return result


def compiles(case: Case, model: nn.Module, x: Tensor) -> bool:
    """Compile both passes, and leave the model's state as it was."""
    state = copy.deepcopy(model.state_dict())
    try:
        train(case, model.train(), x)
        model.load_state_dict(state)
        infer(case, model.eval(), x)
    except Exception as error:  # One model's failure must not cost the others' results.
        print(f"torch.compile failed: {str(error).splitlines()[0]}")
        return False
    return True


def first_call(case: Case, x: Tensor) -> float:
    """The seconds that `accelerate` adds to the first training step."""
    stock = case.model.train()
    accelerated = tsfast.accelerate(copy.deepcopy(stock))
    train(case, stock, x)  # Warms up.
    before, after = (wall_seconds(partial(train, case, m, x)) for m in (stock, accelerated))
    return round(after - before, 1)


def time_modes(case: Case, models: dict[str, Any], x: Tensor, seconds: float) -> tuple[Any, Any]:
    """The speed-ups in training, and in inference."""
    passes = {name: partial(infer, case, model.eval(), x) for name, model in models.items()}
    inference = against_stock(passes, seconds)
    steps = {name: partial(train, case, model.train(), x) for name, model in models.items()}
    try:
        steps["stock"]()
    except ValueError:  # A batch norm over one sample cannot train.
        return {}, inference
    return against_stock(steps, 2 * seconds), inference


def measure(case: Case, contenders: list[str], seconds: float) -> dict[str, Any]:
    torch.compiler.reset()
    x = torch.randn(case.batch, case.lookback, VARIABLES)
    stock = case.model.eval()
    models = {"stock": stock, **{n: CONTENDERS[n](copy.deepcopy(stock)) for n in contenders}}
    if "compile" in models and not compiles(case, models["compile"], x):
        del models["compile"]
    check_results(case, models, x)
    result = dict(zip(TARGETS, time_modes(case, models, x, seconds), strict=True))
    pair = {name: model for name, model in models.items() if name in ("stock", "default")}
    result |= zip(AT_BATCH_1, time_modes(case, pair, x[:1], seconds / 2), strict=True)
    return {"input": list(x.shape), "first_call_s": first_call(case, x), **result}


def speedups(models: dict[str, Any], mode: str, contender: str) -> dict[str, float]:
    results = {name: result[mode].get(contender) for name, result in models.items()}
    return {name: result["speedup"] for name, result in results.items() if result}


def mean_over(names: list[str], found: dict[str, float]) -> float | None:
    is_whole = all(name in found for name in names)
    return statistics.geometric_mean(found[name] for name in names) if is_whole else None


def table(models: dict[str, Any]) -> str:
    columns = [speedups(models, *column) for column in COLUMNS.values()]
    rows = {name: [column.get(name) for column in columns] for name in models}
    groups = {f"the first {len(TARGET_MODELS)}": TARGET_MODELS, "all": [*CASES | models]}
    for label, names in groups.items():
        rows[f"**Geometric mean of {label}**"] = [mean_over(names, column) for column in columns]
    lines = [["Model", "Batch, lookback", *COLUMNS, "First call, s"], ["---"] * (3 + len(COLUMNS))]
    for name, values in rows.items():
        sizes = "{}, {}".format(*models[name]["input"]) if name in models else ""
        wait = str(models[name]["first_call_s"]) if name in models else ""
        lines.append([name, sizes, *["" if v is None else f"{v:.2f}" for v in values], wait])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def misses(models: dict[str, Any]) -> list[str]:
    found = []
    for mode, target in TARGETS.items():
        gains = speedups(models, mode, "fuse_dropout")
        found += [f"{name}: {gain}x in {mode}" for name, gain in gains.items() if gain < FLOOR]
        if (mean := mean_over(TARGET_MODELS, gains)) and mean < target:
            found.append(f"the mean in {mode} is {mean:.2f}x, not {target}x")
    for mode in AT_BATCH_1:
        gains = speedups(models, mode, "default")
        found += [f"{name}: {gain}x in {mode}" for name, gain in gains.items() if gain < FLOOR]
    return found


def setting() -> dict[str, Any]:
    return {
        "processor": environment()["processor"],
        "threads": torch.get_num_threads(),
        "keeps_freed_memory": os.environ.get("MALLOC_MMAP_MAX_") == "0",
        "versions": {name: importlib.metadata.version(name) for name in PACKAGES},
        "horizon": HORIZON,
    }


def merged(old: dict[str, Any] | None, new: dict[str, Any]) -> dict[str, Any]:
    """A contender that was left out keeps its last ratios, if the input is the same."""
    if old is None or old["input"] != new["input"]:
        return new
    return new | {mode: old[mode] | new[mode] for mode in TARGETS}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", action="append", help="only the models whose names hold this; repeatable")
    add("--without", action="append", choices=CONTENDERS, default=[], help="leave a contender out")
    add("--patchmixer", type=Path, help="add the model in this clone of Zeying-Gong/PatchMixer")
    add("--seconds", type=float, default=2, help="time for inference; training gets twice that")
    add("--output", type=Path, help="merge the results into this JSON file")
    add("--table", action="store_true", help="only print the table of the results in --output")
    options = parser.parse_args()
    if options.patchmixer and not (options.patchmixer / "models/PatchMixer.py").is_file():
        parser.error(f"{options.patchmixer} has no models/PatchMixer.py")
    if options.output and not options.output.parent.is_dir():
        parser.error(f"there is no folder {options.output.parent} for --output")
    if options.table and not (options.output and options.output.is_file()):
        parser.error("--table needs the results file as --output")
    options.cases = dict(CASES)
    if options.patchmixer:
        options.cases["PatchMixer (repository)"] = partial(
            patchmixer_repository, options.patchmixer
        )
    if options.model:
        words = [word.lower() for word in options.model]
        chosen = [name for name in options.cases if any(word in name.lower() for word in words)]
        if not chosen:
            parser.error(f"--model matches none of: {', '.join(options.cases)}")
        options.cases = {name: options.cases[name] for name in chosen}
    return options


def main() -> None:
    options = parse_options()
    has_file = options.output and options.output.is_file()
    stored = json.loads(options.output.read_text()) if has_file else {}
    if options.table:
        print(table(stored["models"]))
        return
    here, models = setting(), stored.get("models", {})
    if any(stored.get(key) != value for key, value in here.items()):
        if models and (options.model or options.without):
            raise SystemExit(f"{options.output} is from another setting: run it all, or move it.")
        models = {}
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    contenders = [name for name in CONTENDERS if name not in options.without]
    for name, build in options.cases.items():
        torch.manual_seed(0)
        start = time.perf_counter()
        models[name] = merged(models.get(name), measure(build(), contenders, options.seconds))
        models = {key: models[key] for key in CASES | models if key in models}
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
        if options.output:
            options.output.write_text(json.dumps(here | {"models": models}, indent=2) + "\n")
    print(table(models))
    if missed := misses(models):
        raise SystemExit(f"Short of the target: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
