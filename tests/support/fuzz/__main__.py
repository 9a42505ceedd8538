"""Holds random calls against the float64 reference, and prints each that fails."""

import argparse
import faulthandler
import itertools
import json
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from tests import conftest  # noqa: F401  It chooses the extension, so it precedes tsfast.
from tests.support import backends
from tests.support.compare import check

from .fuzzer import nth_case

_BLOCK = 200


def parse():
    parser = argparse.ArgumentParser("python -m tests.support.fuzz", description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument(
        "--backends",
        nargs="+",
        choices=backends.LABELS,
        default=[label for label in backends.LABELS if label.startswith("cpu")],
        help=f"they take turns of {_BLOCK} cases",
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument("--json", type=Path, help="where to write the counts")
    return parser.parse_args()


def run_block(label, numbers):
    faulthandler.enable()
    torch.set_num_threads(1)
    counts = Counter({label: len(numbers)})
    with backends.activate(label) as backend:
        for number in numbers:
            case = nth_case(number)
            counts["float32"] += case.dtype == torch.float32
            try:
                strictly = check(case, backend)
            except Exception as error:
                counts["failures"] += 1
                print(f"case {number} on {label}: {error!r}", flush=True)
            else:
                counts["float32 within the strict bound"] += (
                    strictly and case.dtype == torch.float32
                )
    return counts


def main():
    arguments = parse()
    labels = [label for label in arguments.backends if not backends.absent_hardware(label)]
    if not labels:
        sys.exit("This CPU has none of those instruction sets.")
    numbers = range(arguments.first, arguments.first + arguments.cases)
    blocks = [numbers[i : i + _BLOCK] for i in range(0, len(numbers), _BLOCK)]
    counts = Counter(failures=0)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for block_counts in pool.map(run_block, itertools.cycle(labels), blocks):
            counts.update(block_counts)
            done = sum(counts[label] for label in labels)
            print(f"{done} of {len(numbers)}", end="\r", file=sys.stderr, flush=True)
    summary = {"torch": torch.__version__, "first": arguments.first, "cases": len(numbers)}
    report = json.dumps(summary | counts, indent=2)
    print(report)
    if arguments.json:
        arguments.json.write_text(report + "\n")
    return 1 if counts["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
