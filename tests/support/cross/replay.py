"""The `cpu-replayed` back end: each kernel runs in the program that TSFAST_TEST_SERVER names."""

import atexit
import ctypes
import functools
import os
import shlex
import struct
import subprocess
import threading
from types import SimpleNamespace

import torch

from tsfast.backends import cpu
from tsfast.ops.core.registry import PRIMITIVES

_DTYPES = torch.float32, torch.bfloat16, torch.float16, torch.bool, torch.int64
_MAX_DIMS = 4
_lock = threading.Lock()
_LOCAL_KERNELS = cpu.kernels()


@functools.cache
def _server():
    command = shlex.split(os.environ["TSFAST_TEST_SERVER"])
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    atexit.register(server.stdin.close)
    return server


def _memory(tensor):
    """The bytes from the tensor's first element to its last."""
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    # Not through NumPy, after which the storage could not be resized.
    size = (last + 1) * tensor.element_size()
    return (ctypes.c_char * size).from_address(tensor.data_ptr())


def _call(name, *arguments):
    request, buffers = [struct.pack("q", len(name)), name.encode()], []
    for argument in arguments:
        if isinstance(argument, torch.Tensor):
            buffers.append(_memory(argument))
            spare = _MAX_DIMS - argument.dim()
            layout = *argument.shape, *[1] * spare, *argument.stride(), *[0] * spare
            header = struct.pack("10q", len(buffers[-1]), _DTYPES.index(argument.dtype), *layout)
            request += header, buffers[-1]
        else:
            is_float = isinstance(argument, float)
            request.append(
                struct.pack("d", argument) if is_float else struct.pack("q", argument or 0)
            )
    with _lock:
        server = _server()
        server.stdin.write(b"".join(request))
        server.stdin.flush()
        for buffer in buffers:
            if server.stdout.readinto(buffer) != len(buffer):
                _server.cache_clear()
                raise RuntimeError(f"the server died in {name}, with status {server.wait()}")


@functools.cache
def remote_kernels():
    names = *PRIMITIVES, "transpose_mask", "transpose_matrix"
    remote = {name: functools.partial(_call, name) for name in names}
    # This one works on torch's generator, which is in this process.
    return SimpleNamespace(**remote, draw_stock_mask=_LOCAL_KERNELS.draw_stock_mask)
