"""Runs the CUDA kernels' own sources on the CPU. For tests only: it is never installed."""

import ctypes
import functools
import importlib.util
import sys
from unittest import mock

import pytest
import torch

from tsfast.backends import cuda

STREAM = 0x5157EA3


class Controls(ctypes.Structure):
    """The settings and records of host/device.cpp."""

    _fields_ = (
        ("removed_barrier", ctypes.c_char_p),  # b"<file>:<line>" of a barrier to skip.
        ("reversed", ctypes.c_int64),  # Run blocks, warps and lanes in the opposite order.
        ("forced_status", ctypes.c_int64),  # A cudaError_t for every launch to fail with.
        ("launches", ctypes.c_int64),
        ("device", ctypes.c_int64),  # 0 has two multiprocessors, and any other 108.
        ("lacks_tf32", ctypes.c_int64),  # Take the products' plain form, as below sm_80.
        ("products", ctypes.c_int64),  # The tensor-core instructions that warps have run.
        ("last_stream", ctypes.c_void_p),
    )


@functools.cache
def extension():
    if sys.platform != "linux" or not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("the CUDA emulation needs Linux on an x86-64 CPU with AVX2")
    from .build import build

    spec = importlib.util.spec_from_file_location(f"{__name__}._cuda", build())
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def library():
    """The extension again, for its C symbols."""
    return ctypes.CDLL(extension().__file__)


def controls():
    return Controls.in_dll(library(), "emulation_controls")


def serving_cpu_tensors(module):
    """A context in which the back end hands CPU tensors to `module`. Workspaces start as NaN."""
    workspace = cuda._workspace
    return mock.patch.multiple(
        cuda,
        extension=module,
        missing=None,
        _DEVICE_TYPE="cpu",
        _current_stream=lambda device: STREAM,
        _workspace=lambda allocate, count: workspace(allocate, count).fill_(torch.nan),
    )


def emulated():
    """A context in which `use_backend("cuda")` runs the kernels on the CPU."""
    return serving_cpu_tensors(extension())
