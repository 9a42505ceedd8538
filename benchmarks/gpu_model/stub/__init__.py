"""Lets both GPU back ends launch, on CPU tensors, through a driver that has no GPU behind it.

Triton decides on import whether it compiles or interprets, and the stub takes libcuda's place, so
this needs a process of its own.
"""

import contextlib
import ctypes
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import tsfast
from tsfast import backends
from tsfast.ops.core import call_cache

from ..cubin import Kernel
from ..device import PROCESSORS
from ..executor import Launch
from ..native import shared_library
from . import extension

BACKENDS = ("triton", "cuda")

_Observer = ctypes.CFUNCTYPE(
    ctypes.c_bool,
    ctypes.c_void_p,
    ctypes.c_uint64,
    ctypes.c_char_p,
    ctypes.POINTER(ctypes.c_uint32 * 6),
    ctypes.c_uint64,
    ctypes.c_void_p,
    ctypes.POINTER(ctypes.c_void_p),
)


class Stream:
    """What stands for torch's current stream."""

    current = 0x1000


@functools.cache
def library() -> ctypes.CDLL:
    path = shared_library("libcuda.so.1", Path(__file__).parent, "-O1")
    os.environ["TRITON_LIBCUDA_PATH"] = str(path.parent)
    return ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)


@functools.cache
def _kernel(module: int, size: int, name: bytes) -> Kernel:
    return Kernel(ctypes.string_at(module, size), name.decode())


def _packed(kernel: Kernel, arguments: Any) -> bytes:
    packed = bytearray(max(map(sum, kernel.argument_places.values()), default=0))
    for position, (offset, size) in kernel.argument_places.items():
        packed[offset : offset + size] = ctypes.string_at(arguments[position], size)
    return bytes(packed)


@contextlib.contextmanager
def observing(observer: Callable[[Launch, int], None]) -> Iterator[None]:
    """Call `observer(launch, stream)` at each launch. What it raises fails the launch."""
    errors: list[BaseException] = []

    @_Observer
    def notify(module, size, name, shape, shared, stream, arguments):  # type: ignore[no-untyped-def]
        try:
            kernel = _kernel(module, size, name)
            grid, block = tuple(shape[0][:3]), tuple(shape[0][3:])
            observer(Launch(kernel, grid, block, shared, _packed(kernel, arguments)), stream)
        except BaseException as error:  # It cannot pass through the driver's C.
            errors.append(error)
        return not errors

    library().stub_observe(notify)
    try:
        yield
    finally:
        library().stub_observe(None)
        if errors:
            raise errors[0] from None


@functools.cache
def start_triton() -> None:
    library()
    import triton
    from triton.backends.nvidia.driver import CudaDriver

    if triton.knobs.runtime.interpret:
        raise RuntimeError("Triton compiles nothing while TRITON_INTERPRET is set.")
    driver = CudaDriver()
    driver.get_current_device = lambda: 0
    driver.get_current_stream = lambda device: Stream.current
    driver.get_device_capability = lambda device: (8, 0)
    triton.runtime.driver.set_active(driver)


@contextlib.contextmanager
def _triton(processors: int) -> Iterator[None]:
    start_triton()
    launch = importlib.import_module("tsfast.kernels.common.launch")
    launch.hardware.cache_clear()
    with (
        mock.patch.object(launch, "_WITHOUT_A_GPU", launch.Hardware(processors, 80)),
        mock.patch.object(backends.triton, "decline", lambda device: None),
    ):
        yield
    launch.hardware.cache_clear()


def _cuda(processors: int) -> Any:
    library().stub_set_processors(processors)
    return mock.patch.multiple(
        backends.cuda,
        extension=extension.load(),
        missing=None,
        _DEVICE_TYPE="cpu",
        _current_stream=lambda device: Stream.current,
    )


@contextlib.contextmanager
def serving(backend: str, processors: int = PROCESSORS) -> Iterator[None]:
    """Send tsfast's calls on CPU tensors to a GPU back end. Its launches compute nothing."""
    call_cache.clear()  # They hold launches for another number of processors.
    with {"triton": _triton, "cuda": _cuda}[backend](processors), tsfast.use_backend(backend):
        yield
