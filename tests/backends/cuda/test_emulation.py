"""The emulation refuses what a GPU would, so that passing through it means something."""

import ctypes
import math
import subprocess
import sys

import pytest
import torch

from tests.support.cuda_emulation import library
from tests.support.cuda_emulation.build import ROOT, SANITIZED


def probe(name, *arguments):
    function = getattr(library(), f"probe_{name}")
    function.restype = ctypes.c_char_p
    return (function(*arguments) or b"").decode()


@pytest.mark.parametrize(
    ("grid", "threads", "shared_bytes", "error"),
    [
        ((2, 1), 1024, 48 * 1024, ""),
        ((0, 1), 32, 0, "an empty grid or block"),
        ((2**31, 1), 32, 0, "too large a grid"),
        ((1, 65536), 32, 0, "too large a grid"),
        ((1, 1), 1056, 0, "too many threads in a block"),
        ((1, 1), 32, 48 * 1024 + 1, "too much shared memory"),
    ],
)
def test_launch_limits(grid, threads, shared_bytes, error):
    assert probe("shape", *grid, threads, shared_bytes) == error


def test_the_limit_on_parameters():
    assert probe("parameters") == "too many bytes of parameters"


@pytest.mark.parametrize(
    "kernel", ["leave_before_barrier", "split_between_barriers", "leave_before_shuffle"]
)
def test_divergence_fails_that_launch_alone(kernel):
    assert "threads diverge" in probe(kernel)
    assert probe("shape", 1, 1, 64, 0) == ""


def test_shared_memory_starts_as_nan():
    value = ctypes.c_float(0)
    assert probe("copy_shared", ctypes.byref(value), 3) == ""
    assert math.isnan(value.value)


def multiply(c, a, b):
    """c + a @ b, through the fragments of the PTX manual's mma.m16n8k8."""
    g, t = torch.arange(32)[:, None] // 4, torch.arange(32)[:, None] % 4
    low, high = torch.tensor([0, 1, 0, 1]), torch.tensor([0, 0, 1, 1])
    of_c = g + 8 * high, 2 * t + low
    lanes = torch.cat((c[of_c], a[g + 8 * low, t + 4 * high], b[t + 4 * low[:2], g]), 1)
    assert probe("multiply", ctypes.c_void_p(lanes.data_ptr())) == ""
    return torch.empty(16, 8).index_put_(of_c, lanes[:, :4])


def test_the_tensor_cores_fragments():
    c, a, b = (torch.randint(-99, 99, (rows, 8)).float() for rows in (16, 16, 8))
    assert torch.equal(multiply(c, a, b), c + a @ b)


def test_the_tensor_core_truncates_its_factors_and_its_sum():
    ones, identity = torch.ones(16, 8), torch.eye(8)
    assert torch.equal(multiply(0 * ones, ones + 0.9 * 2**-10, identity), ones)
    assert torch.equal(multiply(ones, ones * 0.75 * 2**-23, identity), ones)


@pytest.mark.skipif(not SANITIZED, reason="needs `python -m tests.support.cuda_emulation.sanitize`")
@pytest.mark.parametrize(
    ("offset", "index", "report"), [(0, 4, "use-after-poison"), (4, 0, "heap-buffer-overflow")]
)
def test_the_sanitizer_sees_shared_and_global_overruns(offset, index, report):
    script = f"""
import ctypes, torch
from tests.support.cuda_emulation import library
out = torch.empty(1)
library().probe_copy_shared(ctypes.c_void_p(out.data_ptr() + {offset}), {index})
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True)
    assert report in result.stderr.decode()
