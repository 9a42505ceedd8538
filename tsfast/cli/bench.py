"""Time the ops and a PatchMixer training step against eager PyTorch and torch.compile.

Each op has several forms in stock PyTorch, and the gain is over the fastest. Values are checked
first. Then all contenders are timed in turns, in this process. On a GPU each run starts with a
cold cache, and is timed with and without CUDA graphs.

examples:
  tsfast bench                                  every case
  tsfast bench 'revin*' mixer --no-compile      some of them, quickly
  tsfast bench --shape 64,512,21 --d-model 128 --dtype bfloat16 --json mine.json
"""

import argparse
import dataclasses
import fnmatch
import functools
import json
import math
import sys

import torch

from .. import backends, functional
from .._files import atomic_write, check_writable
from ..bench import gpu
from ..bench.cases import CASES, Case
from ..bench.environment import environment
from ..bench.measure import Result, has_kernels, measure
from ..bench.roofline import matmul_gflops
from ..bench.table import align, render

_SIZES = ("patch_len", "stride", "d_model", "kernel_size", "horizon")


def _positive(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def _shape(text: str) -> tuple[int, ...]:
    sizes = text.strip("[]()").replace("x", ",").split(",")
    if len(sizes) != 3:
        raise argparse.ArgumentTypeError(f"expected three sizes such as 32,336,7, not {text!r}")
    return tuple(map(_positive, sizes))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="names or patterns (default: all)")
    add("--list", action="store_true", help="show the cases and stop")
    add("--no-compile", action="store_true", help="leave out the torch.compile rivals")
    add("--json", metavar="FILE", help="also write the results to this file")
    add("--seconds", type=float, default=1.0, help="time spent on each pass (default: 1)")
    add("--threads", type=_positive, help="CPU threads (default: torch's)")
    add("--backend", choices=backends.NAMES, help="tsfast's back end (default: auto)")
    add("--device", help="default: cuda if there is a GPU, else cpu")
    dtypes = "float32", "tf32", "bfloat16", "float16"
    add("--dtype", choices=dtypes, default="float32", help="tf32: float32 with TF32 products")
    add = parser.add_argument_group("your own shapes").add_argument
    add("--shape", type=_shape, metavar="B,L,C", help="batch, time steps and variables")
    add("--mixer-shape", type=_shape, metavar="N,DIM,W", help="default: the tokens of --shape")
    for size in _SIZES:
        default = getattr(CASES["step"], size)
        add(f"--{size.replace('_', '-')}", type=_positive, metavar="N", help=f"default: {default}")
    add("--dropout", type=float, metavar="P", help="for the cases with dropout (default: 0.2)")
    add("--transposed", action="store_true", help="store inputs with the last two axes swapped")


def _device(name: str | None) -> str:
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"cannot use --device {name} ({cause}): try --device cpu") from error
    return name


def _named(patterns: list[str]) -> list[Case]:
    names = []
    for pattern in patterns or ["*"]:
        matches = fnmatch.filter(CASES, pattern)
        if not matches:
            raise ValueError(f"no case matches {pattern!r}: choose from {', '.join(CASES)}")
        names += matches
    return [CASES[name] for name in names]


def _customised(case: Case, args: argparse.Namespace, device: str) -> Case:
    changes = {size: getattr(args, size) or getattr(case, size) for size in _SIZES}
    if case.dropout and args.dropout is not None:
        changes["dropout"] = args.dropout
    tf32 = args.dtype == "tf32"
    dtype = torch.float32 if tf32 else getattr(torch, args.dtype)
    case = dataclasses.replace(
        case, **changes, transposed=args.transposed, dtype=dtype, tf32=tf32, device=device
    )
    if case.op != "patch_mixer":
        return dataclasses.replace(case, shape=args.shape or case.shape)
    if args.mixer_shape or not (args.shape or args.patch_len or args.stride or args.d_model):
        return dataclasses.replace(case, shape=args.mixer_shape or case.shape)
    batch, length, variables = args.shape or CASES["step"].shape
    patches = functional.num_patches(length, case.patch_len, case.stride)
    return dataclasses.replace(case, shape=(batch * variables, patches, case.d_model))


def _show_progress(heading: str, stage: str) -> None:
    print(f"{heading}: {stage}", file=sys.stderr, flush=True)


def run(args: argparse.Namespace) -> int:
    if not 0 <= args.seconds < math.inf:
        raise ValueError(f"--seconds must be 0 or more, not {args.seconds}")
    if args.dropout is not None and not 0 <= args.dropout < 1:
        raise ValueError(f"--dropout must be at least 0 and under 1, not {args.dropout}")
    device = _device(args.device)
    if args.dtype == "tf32" and not gpu.is_gpu(device):
        raise ValueError("only a GPU has TF32 products: use --dtype float32")
    # With --shape, cases that differ only in their default shape become equal. Keep one of each.
    cases = list(dict.fromkeys(_customised(case, args, device) for case in _named(args.cases)))
    cases = [case for case in cases if args.cases or has_kernels(case)]
    if args.list:
        print(align([[case.name, case.describe()] for case in cases], 2))
        return 0
    if args.json:
        check_writable(args.json)
    if args.threads:
        torch.set_num_threads(args.threads)
    setting = {**environment(device), "device": device, "dtype": args.dtype}
    shown = "torch", "device", "dtype", "threads", "instruction set", "allocator"
    print(", ".join(f"{name} {setting[name]}" for name in shown), flush=True)
    results: list[Result] = []
    try:
        with backends.use_backend(args.backend or backends.requested()):
            for number, case in enumerate(cases, 1):
                progress = functools.partial(_show_progress, f"[{number}/{len(cases)}] {case.name}")
                options = {"compiled": not args.no_compile, "seconds": args.seconds}
                results.append(measure(case, **options, progress=progress))
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error):
            raise ValueError(f"{case.name} does not fit in memory: use a smaller --shape") from None
        raise
    finally:
        if results:  # An error or Ctrl-C does not cost the cases that had finished.
            print(f"\n{render(results)}")
    if args.json:
        with gpu.tf32(args.dtype == "tf32"):
            rate = matmul_gflops(device, args.seconds)
        report = {"environment": setting, "matmul_gflops": rate, "results": results}
        with atomic_write(args.json) as file:
            file.write(json.dumps(report, indent=1).encode() + b"\n")
    return 0
