"""Holds random calls against the float64 reference, and prints each that fails."""

import argparse
import faulthandler
import itertools
import json
import sys
import time
from collections import Counter
from pathlib import Path

import torch

from tests import conftest  # noqa: F401  It chooses the extension, so it precedes tsfast.
from tests.harness import backends
from tests.harness.compare import check

from .fuzzer import nth_case

_BLOCK = 200


def parse():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument(
        "--backends",
        nargs="+",
        choices=backends.LABELS,
        default=[label for label in backends.LABELS if label.startswith("cpu")],
        help=f"they take turns of {_BLOCK} cases",
    )
    parser.add_argument("--json", type=Path, help="where to write the counts")
    return parser.parse_args()


def main():
    arguments = parse()
    faulthandler.enable()
    torch.set_num_threads(1)
    labels = [label for label in arguments.backends if not backends.absent_hardware(label)]
    numbers = range(arguments.first, arguments.first + arguments.cases)
    ran, counts, started = Counter(), Counter(mismatches=0), time.process_time()
    for block, group in itertools.groupby(numbers, lambda number: number // _BLOCK):
        label = labels[block % len(labels)]
        with backends.activate(label) as backend:
            for number in group:
                case = nth_case(number)
                ran[label] += 1
                counts["float32"] += case.dtype == torch.float32
                try:
                    needed_neighbours = check(case, backend)
                except AssertionError as error:
                    counts["mismatches"] += 1
                    print(f"case {number} on {label}: {str(error).splitlines()[0]}", flush=True)
                else:
                    counts["float32 needing neighbours"] += (
                        needed_neighbours and case.dtype == torch.float32
                    )
        print(f"{ran.total()} of {len(numbers)}", end="\r", file=sys.stderr, flush=True)
    summary = {"first": arguments.first, "cases": ran, **counts, "torch": torch.__version__}
    report = json.dumps(summary | {"cpu seconds": round(time.process_time() - started)}, indent=2)
    print(report)
    if arguments.json:
        arguments.json.write_text(report + "\n")
    return 1 if counts["mismatches"] else 0


if __name__ == "__main__":
    sys.exit(main())
