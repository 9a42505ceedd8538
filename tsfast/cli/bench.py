"""Time the ops, your own kernel or your own model, against eager PyTorch and torch.compile.

Each op has several forms in stock PyTorch, and the gain is over the fastest. Values are checked
first. Then all contenders are timed in turns, in this process. On a GPU each run starts with a
cold cache, and a case is timed with and without CUDA graphs.

examples:
  tsfast bench                                  every case
  tsfast bench 'revin*' mixer --no-compile      some of them, quickly
  tsfast bench --shape 64,512,21 --d-model 128 --dtype bfloat16 --json mine.json
  tsfast bench revin --list --details           how a rival in this case is called
  tsfast bench revin --rival mine.py:my_revin
  tsfast bench --model mine.py:build --compare old.json
"""

import argparse
from typing import Any

from .. import backends
from .._files import check_writable
from ..bench import settings
from ..bench.cases import Case
from ..bench.run import Run
from ..bench.table import align
from ..bench.user import calling, rival
from ..bench.workloads import build
from ..training.checkpoint import check_not_checkpoint
from ._data import check_distinct, memory_advice, plain_messages


def _shape(text: str) -> Any:
    """What is not sizes is left for the settings' check to name."""
    sizes = text.strip("[]()").replace("x", ",").split(",")
    return tuple(map(int, sizes)) if all(size.strip().isdecimal() for size in sizes) else text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="names or patterns (default: all)")
    add("--list", action="store_true", help="show the cases and stop")
    add("--details", action="store_true", help="show every pass, or what a model had fused")
    add("--no-compile", action="store_true", help="leave out the torch.compile rivals")
    add("--json", metavar="FILE", help="also write the results to this file")
    add("--compare", metavar="FILE", help="show what changed since --json; exit 1 on a regression")
    add("--seconds", type=float, default=1.0, help="time spent on each pass (default: 1)")
    add("--threads", type=int, metavar="N", help="CPU threads (default: torch's)")
    add("--backend", choices=backends.NAMES, help="tsfast's back end (default: auto)")
    add("--device", help="default: where the model is, else cuda if there is a GPU, else cpu")
    add("--dtype", choices=settings.DTYPES, help="tf32: float32 with TF32 products")
    add("--mode", choices=settings.MODES, help="forward and backward, or inference alone")
    add = parser.add_argument_group("your own code").add_argument
    add("--model", metavar="FILE:FUNCTION", help="a function that returns (model, example_args)")
    add("--rival", metavar="FILE:FUNCTION", help="your own kernel, to enter in the named cases")
    add = parser.add_argument_group("the cases' settings (--list shows the defaults)").add_argument
    add("--shape", type=_shape, metavar="B,L,C", help="the input's shape")
    add("--mixer-shape", type=_shape, metavar="N,DIM,W", help="default: the tokens of --shape")
    for name, text in settings.SIZES.items():
        add(settings.flag(name), type=int, metavar="N", help=text)
    for name, text in settings.SHARES.items():
        add(settings.flag(name), type=float, metavar="P", help=text)
    either = argparse.BooleanOptionalAction
    add("--input-grad", action=either, help="whether the input needs a gradient")
    add("--transposed", action=either, help="store inputs with the last two axes swapped")


def _list(cases: list[Case], details: bool) -> None:
    lines = align([[case.name, settings.as_flags(case)] for case in cases], 2).splitlines()
    for case, line in zip(cases, lines, strict=True):
        print(line)
        if details and case.op != "step":
            workload = build(case)
            print(f"  A rival: {rival.convention(workload)}\n  {rival.specification(workload)}")


def run(args: argparse.Namespace) -> int:
    if args.model is not None and (args.cases or args.list):
        raise ValueError("--model times your model alone: leave out the cases and --list")
    if args.json:
        check_distinct(args.json, [calling.file_of(one) for one in (args.model, args.rival) if one])
        check_writable(args.json)
        check_not_checkpoint(args.json)
    given = {name: value for name in settings.NAMES if (value := getattr(args, name)) is not None}
    with plain_messages(), memory_advice("use a smaller --shape, or smaller example_args"):
        subject = args.cases if args.model is None else calling.load(args.model)
        function = None if args.rival is None else calling.load(args.rival)
        bench = Run(subject, None, function, args.compare, args.device, args.dtype, given)
        if args.list:
            _list(bench.cases, args.details)
            return 0
        try:
            bench.measure(not args.no_compile, args.seconds, args.threads, args.backend, True)
        finally:
            if bench.report.results:  # An error or Ctrl-C does not cost the finished cases.
                print(bench.report.text(args.details))
    if args.json:
        bench.report.save(args.json)
    return 1 if bench.report.regressions else 0
