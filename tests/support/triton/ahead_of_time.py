"""Compiles the kernels for GPUs that are not there, and checks what each would need of one.

    python -m tests.support.triton.ahead_of_time            # the whole matrix
    python -m tests.support.triton.ahead_of_time --help

The workloads run through the real launchers and Triton's own specialisation of their arguments.
Only the driver is replaced, and no kernel starts. This needs a process of its own, because Triton
decides on import whether it compiles or interprets.
"""

import argparse
import contextlib
import importlib
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch

import tsfast

from . import workloads


class Target(NamedTuple):
    backend: str
    architecture: int | str
    warp_size: int
    processors: int
    shared_limit: int


TARGETS = {
    "sm_75": Target("cuda", 75, 32, 40, 64 * 1024),
    "sm_80": Target("cuda", 80, 32, 108, 163 * 1024),
    "sm_86": Target("cuda", 86, 32, 82, 99 * 1024),
    "sm_89": Target("cuda", 89, 32, 128, 99 * 1024),
    "sm_90": Target("cuda", 90, 32, 132, 227 * 1024),
    "sm_100": Target("cuda", 100, 32, 148, 227 * 1024),
    "sm_120": Target("cuda", 120, 32, 170, 99 * 1024),
    "gfx942": Target("hip", "gfx942", 64, 304, 64 * 1024),
    "gfx1100": Target("hip", "gfx1100", 32, 48, 64 * 1024),
}
SPILL_FREE = ("sm_80", "sm_90")
PRECISIONS = {
    "float32": (torch.float32, "ieee"),
    "tf32": (torch.float32, "tf32"),
    "float16": (torch.float16, "ieee"),
    "bfloat16": (torch.bfloat16, "ieee"),
}
SUITES = {"core": workloads.CORE, "benchmark": workloads.BENCHMARK, "all": workloads.ALL}
SUBSET = (
    *[("sm_80", "float32", workload) for workload in workloads.CORE],
    ("sm_90", "tf32", "patch_mixer_narrow"),
    ("sm_80", "bfloat16", "patch_mixer_narrow_eval"),
    ("sm_90", "bfloat16", "patch_embed"),
    ("sm_75", "float16", "patch_embed_demand"),
    ("sm_100", "bfloat16", "patch_embed_demand"),
    ("sm_86", "bfloat16", "patch_embed_demand"),
    ("sm_89", "float16", "patch_embed_demand"),
    ("sm_120", "float32", "patch_embed_demand"),
    ("gfx942", "float32", "patch_embed_demand"),
    ("gfx1100", "bfloat16", "patch_mixer_narrow"),
)


class _AbsentDriver:
    def __init__(self, target):
        self.target = target

    def get_current_device(self):
        return self.target  # Triton keeps one cache of kernels for each device.

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget(*self.target[:3])


@contextlib.contextmanager
def compiling_for(target):
    """Yields a list that gets the compiled kernel of each launch."""
    import triton

    launch = importlib.import_module("tsfast.kernels.common.launch")
    hardware = launch.Hardware(target.processors, target.architecture, target.warp_size)
    run, compiled = triton.JITFunction.run, []

    def compile_only(kernel, *args, warmup, **kwargs):
        compiled.append(run(kernel, *args, warmup=True, **kwargs))

    triton.runtime.driver.set_active(_AbsentDriver(target))
    with (
        mock.patch.object(triton.JITFunction, "run", compile_only),
        mock.patch.object(launch, "hardware", lambda device: hardware),
        mock.patch.object(tsfast.backends.triton, "decline", lambda device: None),
        tsfast.use_backend("triton"),
    ):
        yield compiled


def _registers_and_stack(cubin):
    import triton

    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())


def _describe(kernel):
    if "cubin" in kernel.asm:
        registers, spilled = _registers_and_stack(kernel.asm["cubin"])
    else:
        registers, spilled = (
            int(re.search(rf"\.{field}:\s+(\d+)", kernel.asm["amdgcn"])[1])
            for field in ("vgpr_count", "private_segment_fixed_size")
        )
    return {
        "kernel": kernel.name,
        "registers": registers,
        "spilled": spilled,
        "shared": kernel.metadata.shared,
        "tensor_memory": getattr(kernel.metadata, "tmem_size", None) or 0,
        "tf32": bool(
            re.search(r"mma\S*tf32|mfma\S*xf32", kernel.asm.get("ptx") or kernel.asm["amdgcn"])
        ),
        "scalar_16_bit_stores": "st.shared.b16" in kernel.asm.get("ptx", ""),
        "atomics": "tt.atomic" in kernel.asm["ttir"],
    }


def _faults(record, target, precision, workload):
    checks = {
        "takes too much shared memory": record["shared"] > TARGETS[target].shared_limit,
        "takes too much tensor memory": record["tensor_memory"] > 512,
        "spills": record["spilled"] and target in SPILL_FREE and workload in workloads.BENCHMARK,
        "uses TF32 unasked": record["tf32"] and precision != "tf32",
        "uses atomics": record["atomics"],
    }
    return [fault for fault, found in checks.items() if found]


def check(target, precision, workload, batches):
    """A record for each kernel that the first batch size compiles. The others must add none."""
    dtype, torch.backends.cudnn.conv.fp32_precision = PRECISIONS[precision]
    with compiling_for(TARGETS[target]) as compiled:
        workloads.ALL[workload](batches[0], dtype)
        first = {kernel.hash: kernel for kernel in compiled}
        for batch in batches[1:]:
            workloads.ALL[workload](batch, dtype)
    recompiled = {kernel.name for kernel in compiled if kernel.hash not in first}
    for kernel in first.values():
        record = _describe(kernel)
        faults = _faults(record, target, precision, workload)
        faults += ["is compiled again for a new batch size"] * (kernel.name in recompiled)
        yield {
            "target": target,
            "precision": precision,
            "workload": workload,
            **record,
            "faults": faults,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--precisions", nargs="+", choices=PRECISIONS, default=list(PRECISIONS))
    parser.add_argument(
        "--workloads", nargs="+", choices=[*SUITES, *workloads.ALL], default=["all"]
    )
    parser.add_argument("--batches", nargs="+", type=int, default=[2, 1, 16, 33])
    parser.add_argument("--subset", action="store_true", help="only what the tests compile")
    parser.add_argument("--json", action="store_true", help="print a JSON record on each line")
    args = parser.parse_args()
    os.environ.pop("TRITON_INTERPRET", None)
    names = [name for choice in args.workloads for name in SUITES.get(choice, [choice])]
    row = (
        "{target:8}{precision:9}{workload:25}{kernel:30}"
        "{registers:4} registers{spilled:6} B spilled{shared:7} B shared"
    )
    matrix = SUBSET if args.subset else itertools.product(args.targets, args.precisions, names)
    failed = 0
    for case in matrix:
        for record in check(*case, args.batches):
            failed += bool(record["faults"])
            text = "  ".join([row.format(**record), *map(str.upper, record["faults"])])
            print(json.dumps(record) if args.json else text, flush=True)
    return f"{failed} kernels failed a check" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
