"""The CUDA C++ back end: gives each call into the extension its device, stream and workspaces."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _compat
from .errors import KernelCompileError
from .extension import load

_DEVICE_TYPE = "cuda"

extension, missing = load("_cuda", "nvcc")
if torch.version.hip:  # ROCm calls its devices "cuda" too.
    missing = "the CUDA C++ kernels are for NVIDIA GPUs, and this torch is for ROCm (use Triton)"


def decline(device: torch.device) -> str | None:
    if device.type == _DEVICE_TYPE:
        return None
    return f"it takes tensors on an NVIDIA GPU, and these are on {device}"


def _current_stream(device: torch.device) -> int:
    return _compat.raw_stream(device.index)


def _workspace(allocate: _compat.Allocator, count: int) -> Tensor:
    return allocate((count,), (1,), torch.float32)


def _tf32_flags(name: str) -> Any:
    """Those of the stock layer that a primitive replaces. None if it never uses TF32."""
    if os.environ.get("NVIDIA_TF32_OVERRIDE") == "0":  # NVIDIA's libraries obey it too.
        return None
    if name.startswith("patch_mixer"):
        return torch.backends.cudnn.conv  # type: ignore[attr-defined]
    return torch.backends.cuda.matmul if name.startswith("patch_embed") else None


def kernels() -> Any:
    """Each primitive takes a stream, an allocator and a TF32 flag before its own arguments."""
    return extension


class PlanKernels:
    """The kernels for the calls of one plan, whose allocator also gives them their workspaces."""

    def __init__(self, allocate: _compat.Allocator, check: Callable[[], None]) -> None:
        self._workspace, self._check = lambda count: _workspace(allocate, count), check

    def __getattr__(self, name: str) -> Callable[..., None]:
        flags, checked_tf32 = _tf32_flags(name), None

        def call(*args: Any) -> None:
            nonlocal checked_tf32
            entry_point, stream = getattr(kernels(), name), _current_stream(args[0].device)
            tf32 = flags is not None and flags.fp32_precision == "tf32"
            if tf32 is not checked_tf32:
                self._check()
                checked_tf32 = tf32
            try:
                if _compat.has_several_gpus():
                    with torch.cuda.device_of(args[0]):
                        entry_point(stream, self._workspace, tf32, *args)
                else:
                    entry_point(stream, self._workspace, tf32, *args)
            except extension.Unusable as error:
                raise KernelCompileError(str(error)) from error

        setattr(self, name, call)
        return call
