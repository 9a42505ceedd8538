"""The versions and the hardware that a figure depends on."""

import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from .. import __version__, backends


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"


def environment() -> dict[str, Any]:
    warm = os.environ.get("MALLOC_MMAP_MAX_") == "0" and "MALLOC_TRIM_THRESHOLD_" in os.environ
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return {
        "tsfast": __version__,
        "torch": str(torch.__version__),
        "triton": _version("triton"),
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "instruction set": backends.FUSED["cpu"].instruction_set,
        "threads": torch.get_num_threads(),
        "allocator": "warm" if warm else "default",
        "gpus": ", ".join(gpus) or "none",
    }


def devices() -> list[torch.device]:
    """The CPU and, if there is one, the current GPU."""
    return [torch.device(name) for name in ("cpu", "cuda")[: 1 + torch.cuda.is_available()]]


def availability(backend: str) -> tuple[list[torch.device], str]:
    """The devices on which a fused back end can run here or, if there is none, why."""
    module = backends.FUSED[backend]
    reasons = {device: module.missing or module.decline(device) for device in devices()}
    usable = [device for device, reason in reasons.items() if not reason]
    return usable, "" if usable else list(reasons.values())[-1]
