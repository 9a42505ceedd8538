"""Executes the GPU back ends' sm_80 machine code, and checks what it computes. It needs no GPU."""

import argparse
import sys
import traceback
import warnings

import torch

from benchmarks.gpu_model import stub
from tsfast.bench.gpu import tf32

from . import checks


def main():
    by_name = {check.__name__: check for check in checks.ALL}
    parser = argparse.ArgumentParser(
        prog="python -m tests.support.machine_code", description=__doc__
    )
    parser.add_argument("--backend", nargs="+", choices=stub.BACKENDS, default=stub.BACKENDS)
    parser.add_argument("--check", nargs="+", choices=by_name, default=list(by_name))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Using padding='same' with even kernel")
    torch.set_num_threads(1)
    failed = 0
    for backend in args.backend:
        for name in args.check:
            try:
                with tf32(False):
                    note = by_name[name](backend) or "passed"
            except Exception:
                traceback.print_exc()
                failed, note = failed + 1, "FAILED"
            print(f"{backend} {name}: {note}", flush=True)
    return f"{failed} checks failed" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
