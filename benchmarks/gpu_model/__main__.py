"""Models the GPU kernels' time on an A100 by executing their machine code. It needs no GPU."""

import argparse
import dataclasses
import json
import sys
import warnings
from pathlib import Path

from . import report, stub, targets
from .estimate import PRECISIONS, Estimate, estimate
from .executor import ExecutionError


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_model", description=__doc__)
    add = parser.add_argument
    add("--backend", nargs="+", choices=stub.BACKENDS, default=stub.BACKENDS)
    add("--case", nargs="+", choices=targets.CASES, metavar="NAME")
    add("--precision", nargs="+", choices=PRECISIONS)
    add("--shape", nargs=3, type=int, metavar="N", help="the input's, in place of the case's own")
    add("--kernel-size", type=int, metavar="TAPS", help="the mixer's")
    add("--histogram", action="store_true", help="print each opcode's count for an element")
    add("--sass", type=Path, metavar="FOLDER", help="write each kernel's code, with its counts")
    add("--no-rivals", action="store_true", help="leave out the rivals' floors")
    add("--json", type=Path, metavar="FILE", help="write the modelled times")
    add("--check", action="store_true", help="fail if a bar is missed")
    return parser.parse_args()


def _label(one: Estimate) -> str:
    return f"{one.backend}-{one.case.name}-{one.precision}"


def _write_listings(one: Estimate, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for index, cost in enumerate(one.kernels):
        name = f"{_label(one)}-{index}-{cost.launch.kernel.title.partition('<')[0]}.sass"
        (folder / name).write_text(report.listing(cost))


def _record(one: Estimate) -> dict[str, object]:
    times = {name: getattr(one, name) for name in ("model_us", "stall_us", "rival_us", "dram_us")}
    rounded = {name: us and round(us, 2) for name, us in times.items()}
    return {"backend": one.backend, "case": one.case.name, "precision": one.precision, **rounded}


def main() -> str | None:
    args = _arguments()
    warnings.filterwarnings("ignore", "Using padding='same' with even kernel")
    given = {"shape": args.shape and tuple(args.shape), "kernel_size": args.kernel_size}
    changes = {name: value for name, value in given.items() if value}
    estimates = []
    for backend in args.backend:
        for name in args.case or targets.default_cases(backend):
            case = dataclasses.replace(targets.CASES[name], **changes)
            for precision in args.precision or targets.default_precisions(case):
                try:
                    one = estimate(backend, case, precision, not args.no_rivals)
                except ExecutionError as error:
                    return f"{backend} {name} {precision}: {error}"
                print(*report.details(one, args.histogram), sep="\n", flush=True)
                if args.sass:
                    _write_listings(one, args.sass)
                estimates.append(one)
    print(*report.table(estimates), sep="\n")
    missed = [f"{_label(one)}: {miss}" for one in estimates for miss in targets.misses(one)]
    print("", *missed or ["Every bar is met."], sep="\n")
    wrong = [f"{_label(one)}: {text}" for one in estimates if (text := targets.wrong_values(one))]
    if wrong:
        return "\n".join(wrong)
    if args.json:
        args.json.write_text(json.dumps(list(map(_record, estimates)), indent=1) + "\n")
    return f"{len(missed)} bars are missed." if args.check and missed else None


if __name__ == "__main__":
    sys.exit(main())
