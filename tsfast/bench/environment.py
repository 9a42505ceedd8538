"""The versions and the hardware that a figure depends on."""

import contextlib
import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from .. import backends

# With these, glibc keeps the memory that is freed.
WARM = "MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=17179869184"


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _triton_version() -> str:
    for distribution in ("triton", "triton-rocm", "pytorch-triton-rocm", "pytorch-triton"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(distribution)
    return "not installed"


def _driver() -> str:
    """From the kernel's module or, where a container hides that, from nvidia-smi."""
    for module in ("nvidia", "amdgpu"):
        with contextlib.suppress(OSError):
            return Path(f"/sys/module/{module}/version").read_text().strip()
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    with contextlib.suppress(OSError, subprocess.SubprocessError, IndexError):
        return subprocess.check_output(query, text=True, timeout=10).split()[0]
    return "unknown"


def _gpu(device: str) -> dict[str, Any]:
    gpu = torch.cuda.get_device_properties(device)
    return {
        "gpu": gpu.name,
        "compute capability": f"{gpu.major}.{gpu.minor}",
        "multiprocessors": gpu.multi_processor_count,
        "driver": _driver(),
        "cuda": torch.version.cuda or f"ROCm {torch.version.hip}",
        "cudnn": torch.backends.cudnn.version(),
    }


def environment(device: str = "cuda") -> dict[str, Any]:
    """With the details of `device`, if that is a GPU."""
    from .. import __version__  # Late: tsfast/__init__.py imports this module first.

    warm = os.environ.get("MALLOC_MMAP_MAX_") == "0" and "MALLOC_TRIM_THRESHOLD_" in os.environ
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return {
        "tsfast": __version__,
        "torch": str(torch.__version__),
        "triton": _triton_version(),
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "instruction set": backends.FUSED["cpu"].instruction_set,
        "threads": torch.get_num_threads(),
        "allocator": "warm" if warm else "default",
        "gpus": ", ".join(gpus) or "none",
        **(_gpu(device) if gpus and device.startswith("cuda") else {}),
    }


def devices() -> list[torch.device]:
    """The CPU and, if there is one, the current GPU."""
    names = ("cpu", "cuda") if torch.cuda.is_available() else ("cpu",)
    return [torch.device(name) for name in names]


def availability(backend: str) -> tuple[list[torch.device], str]:
    """The devices on which a fused back end can run here or, if there is none, why."""
    module = backends.FUSED[backend]
    reasons = {device: module.missing or module.decline(device) for device in devices()}
    usable = [device for device, reason in reasons.items() if not reason]
    return usable, "" if usable else list(reasons.values())[-1]
