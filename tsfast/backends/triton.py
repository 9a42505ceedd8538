"""The Triton back end: what surrounds each call into `tsfast.kernels`, which is imported late."""

import contextlib
import functools
import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _compat
from .errors import KernelCompileError

_INSTALL = "it comes with a GPU build of torch for Linux: `pip install` one"

missing: str | None = (
    None if importlib.util.find_spec("triton") else f"Triton is not installed ({_INSTALL})"
)

_interpreter_lock = threading.Lock()


def decline(device: torch.device) -> str | None:
    if device.type == "cuda":
        return None
    if device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1":
        return None
    return (
        f"it takes GPU tensors, or CPU tensors if Python starts with TRITON_INTERPRET=1, and these "
        f"are on {device}"
    )


def has_memory(tensor: Tensor) -> bool:
    """A storage that was resized, as sharded training does, leaves its tensors dangling."""
    farthest = tensor.storage_offset()
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        farthest += (size - 1) * stride
    return (
        tensor.data_ptr() != 0
        and tensor.untyped_storage().nbytes() > farthest * tensor.element_size()
    )


def require_memory(args: tuple[Any, ...]) -> None:
    for arg in args:
        if isinstance(arg, Tensor) and not has_memory(arg):
            raise ValueError("a tensor has no memory: its storage was freed or shrunk")


@contextlib.contextmanager
def _interpreting() -> Iterator[None]:
    """The interpreter keeps its state in globals, and NumPy warns of each NaN that it meets."""
    with _interpreter_lock, np.errstate(all="ignore"):
        yield


def _guarded(package: Any, entry_point: Callable[..., None]) -> Callable[..., None]:
    def call(*args: Any) -> None:
        require_memory(args)
        # Triton launches on the current device's current stream, wherever the tensors are.
        guard = _interpreting() if package.INTERPRETED else torch.cuda.device_of(args[0])
        try:
            with guard:
                entry_point(*args)
        except package.CompileFailure as error:
            raise KernelCompileError(str(error)) from error

    return call


@functools.cache
def kernels() -> Any:
    try:
        package = importlib.import_module("tsfast.kernels")
    except (ImportError, AttributeError) as error:
        raise KernelCompileError(
            f"this Triton is broken or too old: {error}; {_INSTALL}"
        ) from error
    names = [name for name in package.__all__ if name.islower()]
    return SimpleNamespace(**{name: _guarded(package, getattr(package, name)) for name in names})


def _stale(*args: Any) -> bool:
    """Stands for a replay that is still to be recorded."""
    return False


class PlanKernels:
    """The kernels for the calls of one plan. Later calls replay the first one's launches."""

    def __init__(self, allocate: _compat.Allocator, check: Callable[[], None]) -> None:
        self._allocate, self._check = allocate, check

    def __getattr__(self, name: str) -> Callable[..., None]:
        replay: Callable[..., bool] | None = _stale

        def call(*args: Any) -> None:
            nonlocal replay
            entry_point, known = getattr(kernels(), name), replay  # Threads share `replay`.
            if known is not None and known(*args):
                return
            self._check()  # Only a replay knows that the flags are as they were.
            if known is None:
                entry_point(*args)
            else:
                recorder = importlib.import_module("tsfast.kernels.common.replay")
                replay = recorder.record(entry_point, args, self._allocate)

        setattr(self, name, call)
        return call
