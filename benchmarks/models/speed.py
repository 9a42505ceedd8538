"""Time whole models from other libraries: stock, after `tsfast.accelerate`, and by its rivals.

Needs the packages of `make test-upstream`.
"""

import argparse
import importlib.metadata
import json
import logging
import os
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from cases import (
    AT_DEFAULT_WIDTHS,
    CASES,
    FIRST_EIGHT,
    HORIZON,
    PACKAGES,
    patchmixer_repository,
)
from measuring import CONTENDERS, TOLERANCE, measure
from products import peak_gflops

from tsfast.backends import cpu
from tsfast.bench.environment import environment

MODES = "training", "inference", "batch 1"
COLUMNS = {
    "Training": ("training", "default"),
    "compiled": ("training", "compile"),
    "compiled with tsfast": ("training", "compile_tsfast"),
    "matmul": ("training", "products_share"),
    "Inference": ("inference", "default"),
    "compiled ": ("inference", "compile"),
    "compiled with tsfast ": ("inference", "compile_tsfast"),
    "ONNX": ("inference", "onnx"),
    "matmul ": ("inference", "products_share"),
}
# These are measured only for the models at their papers' sizes.
MORE_COLUMNS = {
    "Training, `fuse_dropout`": ("training", "fuse_dropout"),
    "Batch 1": ("batch 1", "default"),
    "Batch 1, ONNX": ("batch 1", "onnx"),
}
GROUPS = {"neuralforecast's": list(AT_DEFAULT_WIDTHS), "the first eight": FIRST_EIGHT}
# Each group's geometric mean with no flag, in training and in inference.
TARGETS = {"neuralforecast's": (1.3, 1.15), "the first eight": (2.1, 1.9)}
TARGETS_WHERE_ONEDNN_LEADS = {"neuralforecast's": (1.7, 1.5), "the first eight": (2.4, 2.1)}
FLOOR, ONEDNN_LEAD = 0.97, 1.5


def figures(models: dict[str, Any], mode: str, key: str) -> dict[str, float]:
    found = {name: result.get(mode, {}).get(key) for name, result in models.items()}
    return {n: v["speedup"] if isinstance(v, dict) else v for n, v in found.items() if v}


def mean_row(label: str, models: dict[str, Any], columns: dict[str, Any]) -> list[str]:
    """A user whose rival fails keeps the stock model, so that counts as 1."""
    cells = []
    for mode, key in columns.values():
        found = figures(models, mode, key)
        found |= {n: 1 for n in models if key in models[n].get(mode, {}).get("failures", ())}
        is_whole = len(found) == len(models) and key != "products_share"
        cells.append(f"**{statistics.geometric_mean(found.values()):.2f}**" if is_whole else "")
    return [f"**Geometric mean of {label}**", "", *cells]


def cell(result: dict[str, Any], mode: str, key: str) -> str:
    value = result.get(mode, {}).get(key)
    if value is None:
        return "fails" if key in result.get(mode, {}).get("failures", ()) else ""
    return f"{value:.0%}" if key == "products_share" else f"{value['speedup']:.2f}"


def table(models: dict[str, Any], columns: dict[str, Any]) -> str:
    lines = [["Model", "Batch", *map(str.strip, columns)], ["---", *["--:"] * (1 + len(columns))]]
    for name, result in models.items():
        lines.append([name, str(result["input"][0]), *[cell(result, *c) for c in columns.values()]])
    if set(FIRST_EIGHT) < set(models):
        lines.append(mean_row("the first eight", {n: models[n] for n in FIRST_EIGHT}, columns))
    lines.append(mean_row("all", models, columns))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables(models: dict[str, Any]) -> str:
    wide = {name: result for name, result in models.items() if name in AT_DEFAULT_WIDTHS}
    others = {name: result for name, result in models.items() if name not in wide}
    groups = (wide, COLUMNS), (others, COLUMNS | MORE_COLUMNS)
    return "\n\n".join(table(*group) for group in groups if group[0])


def misses(stored: dict[str, Any]) -> list[str]:
    errors = figures(stored["models"], "training", "gradient_error")
    found = [f"{name}: gradients off by {e}" for name, e in errors.items() if not e < TOLERANCE]
    peaks = stored["peak_gflops"]
    leads = peaks["oneDNN"] >= ONEDNN_LEAD * peaks["MKL"]
    for index, mode in enumerate(MODES[:2]):
        gains = figures(stored["models"], mode, "default")
        found += [f"{name}: {gain}x in {mode}" for name, gain in gains.items() if gain < FLOOR]
        for group, targets in (TARGETS_WHERE_ONEDNN_LEADS if leads else TARGETS).items():
            if set(GROUPS[group]) <= set(gains):
                mean = statistics.geometric_mean(gains[name] for name in GROUPS[group])
                if mean < targets[index]:
                    found.append(f"{group} in {mode}: {mean:.2f}x, not {targets[index]}x")
    return found


def setting() -> dict[str, Any]:
    return {
        "processor": environment()["processor"],
        "instruction_set": cpu.instruction_set,
        "threads": torch.get_num_threads(),
        "keeps_freed_memory": os.environ.get("MALLOC_MMAP_MAX_") == "0",
        "versions": {name: importlib.metadata.version(name) for name in PACKAGES},
        "horizon": HORIZON,
    }


def merged(old: dict[str, Any] | None, new: dict[str, Any]) -> dict[str, Any]:
    """A contender that was left out keeps its last ratios, if the input is the same."""
    if old is None or old["input"] != new["input"]:
        return new
    return new | {mode: old[mode] | new[mode] for mode in MODES if mode in old}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", action="append", help="only the models whose names hold this; repeatable")
    add(
        "--without",
        action="append",
        choices=CONTENDERS[1:],
        default=[],
        help="leave a contender out",
    )
    add("--patchmixer", type=Path, help="add the model in this clone of Zeying-Gong/PatchMixer")
    add("--seconds", type=float, default=2, help="time for inference; training gets twice that")
    add("--threads", type=int, default=1, help="for every contender")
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
        print(tables(stored["models"]))
        return
    torch.set_num_threads(options.threads)
    here, models = setting(), stored.get("models", {})
    if any(stored.get(key) != value for key, value in here.items()):
        if models and (options.model or options.without):
            raise SystemExit(f"{options.output} is from another setting: run it all, or move it.")
        models = {}
    os.environ.update(HF_HUB_DISABLE_TELEMETRY="1")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    stored = here | {"peak_gflops": peak_gflops()}
    for name, build in options.cases.items():
        is_at_papers_size = name not in AT_DEFAULT_WIDTHS
        left_out = {*options.without, *([] if is_at_papers_size else ["fuse_dropout"])}
        torch.manual_seed(0)
        start = time.perf_counter()
        result = measure(build(), set(CONTENDERS) - left_out, is_at_papers_size, options.seconds)
        models[name] = merged(models.get(name), result)
        stored["models"] = {key: models[key] for key in CASES | models if key in models}
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
        if options.output:
            options.output.write_text(json.dumps(stored, indent=2) + "\n")
    print(tables(stored["models"]))
    if missed := misses(stored):
        raise SystemExit(f"Short of the target: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
