"""Builds the CUDA extension with nvcc, as an installation would, and checks what comes out.

Run it as `python -m tests.support.cuda_emulation.architectures [7.5 ...]`. It needs no GPU.
Every copy of every kernel is in the extension, so what it finds holds for every call.
"""

import importlib.util
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch

import tsfast
from benchmarks.gpu_model.stub.extension import find_nvcc
from tsfast.backends import KernelCompileError, cuda

from . import serving_cpu_tensors
from .build import SOURCES
from .setup_script import build_ext

ARCHITECTURES = ("7.5", "8.0", "9.0", "10.0")

_VECTOR_ACCESSES = {
    **dict.fromkeys(("selective/selective.cu", "patch_embed/forward.cu"), ("ld", "st")),
    **dict.fromkeys(("patch_mixer/forward.cu", "patch_mixer/backward.cu"), ("ld", "st")),
    "patch_embed/backward.cu": ("ld",),
}

_REPORT = re.compile(
    r"Compiling entry function '(?P<kernel>\w+)' for 'sm_(?P<target>\w+)'.*?"
    r"(?P<stack>\d+) bytes stack frame, (?P<spilled>\d+) bytes spill stores.*?"
    r"Used (?P<registers>\d+) registers",
    re.DOTALL,
)


def kernel_names():
    """Every struct in the sources that has a `run`."""
    pattern = r"^struct (\w+) (?:: \w+ )?\{(?:(?!^\};).)*void run\("
    texts = [source.read_text() for source in SOURCES.rglob("*.cu")]
    return sorted(name for text in texts for name in re.findall(pattern, text, re.M | re.DOTALL))


def resource_faults(log, architectures):
    """Prints the most registers that a copy of each kernel takes, and yields what is wrong."""
    reports = list(_REPORT.finditer(log))
    print(f"{'registers':<22}" + "".join(f"{name:>6}" for name in architectures))
    for name in kernel_names():
        own = [one for one in reports if re.search(f"{len(name)}{name}[EI]", one["kernel"])]
        row = f"{name:<22}"
        for architecture in architectures:
            copies = [one for one in own if one["target"] == architecture.replace(".", "")]
            row += f"{max((int(one['registers']) for one in copies), default='-'):>6}"
            if not copies:
                yield f"{name} was not compiled for {architecture}"
            elif local := max(int(one[kind]) for one in copies for kind in ("spilled", "stack")):
                yield f"{name} uses {local} bytes of local memory on {architecture}"
        print(row)


def vector_faults(folder):
    """The compiler is free to split a vector access, and says nothing when it does."""
    listing = folder / "listing.ptx"
    for source, accesses in _VECTOR_ACCESSES.items():
        options = "-std=c++17", "-O2", "-ptx", f"-I{SOURCES.parent}", "-o", listing
        subprocess.run([find_nvcc(), *options, SOURCES / source], check=True)
        for access in accesses:
            pattern = rf"\b{access}\.global[.\w]*\.(v4\.[fbu]32|v2\.b64)"
            if not re.search(pattern, listing.read_text()):
                yield f"{source} has no 16-byte {access}.global"


def loading_faults(path):
    needed = subprocess.run(["readelf", "-d", path], capture_output=True, text=True, check=True)
    for library in re.findall(r"NEEDED.*\[(lib(?:torch|c10|cuda).*)\]", needed.stdout):
        yield f"the extension links against {library}"
    spec = importlib.util.spec_from_file_location("built._cuda", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if Path("/proc/driver/nvidia").exists() or Path("/dev/dxg").exists():
        return  # With a driver, the launch below would hand host pointers to a GPU.
    with (
        serving_cpu_tensors(module),
        mock.patch.object(cuda, "_current_stream", lambda device: 0),
        tsfast.use_backend("cuda"),
    ):
        try:
            tsfast.functional.revin_norm(torch.ones(1, 2, 3))
        except KernelCompileError as error:
            print(f"Without a driver, a launch says: {error}")
        else:
            yield "a launch without a driver raised nothing"


def main(architectures):
    with tempfile.TemporaryDirectory() as name:
        process, built = build_ext(
            Path(name),
            cpu=False,
            TSFAST_BUILD_CUDA="1",
            TSFAST_REQUIRE_BUILD="1",
            TORCH_CUDA_ARCH_LIST=";".join(architectures),
            NVCC_APPEND_FLAGS="--resource-usage --Werror=all-warnings",
        )
        if process.returncode:
            return process.stdout
        faults = [
            *resource_faults(process.stdout, architectures),
            *vector_faults(Path(name)),
            *loading_faults(built["_cuda"]),
        ]
    print(f"{len(kernel_names())} kernels, {len(faults)} faults")
    return "\n".join(faults) or None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ARCHITECTURES))
