import contextlib
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from triton.runtime.jit import KernelInterface

import tsfast
from tsfast.backends import signatures

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

needs_gpu = pytest.mark.skipif(DEVICE != "cuda", reason="needs a GPU")
needs_interpreter = pytest.mark.skipif(DEVICE == "cuda", reason="watches Triton's interpreter")


class Launch(NamedTuple):
    name: str
    grid: tuple
    args: tuple


def leaves(value):
    """The items of nested tuples, as kernels take their arguments."""
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [value]


@contextlib.contextmanager
def intercepted(observer, run=True):
    """Shows each launch to `observer` first."""
    original = KernelInterface.__getitem__

    def launcher(kernel, grid):
        def start(*args, **options):
            observer(Launch(kernel.__name__, grid, args))
            if run:
                original(kernel, grid)(*args, **options)

        return start

    with mock.patch.object(KernelInterface, "__getitem__", launcher):
        yield


def dry_run(workload, *args, **kwargs):
    """The launches of a workload on meta tensors, which take no memory and cannot be read."""
    launches = []
    with (
        intercepted(launches.append, run=False),
        mock.patch.object(tsfast.backends.triton, "decline", lambda device: None),
        mock.patch.object(tsfast.backends.triton, "has_memory", lambda tensor: True),
        mock.patch.object(signatures, "has_memory", lambda tensor: True),
        mock.patch.object(tsfast.backends, "signature", signatures.in_python),
        tsfast.use_backend("triton"),
        torch.device("meta"),
    ):
        workload(*args, **kwargs)
    assert launches
    return launches


def assert_matches_reference(function, *inputs, tolerance=2e-5):
    """The output and all gradients, each to within `tolerance` of its largest value."""
    results = {}
    for backend in ("triton", "reference"):
        given = [tensor.detach().requires_grad_() for tensor in inputs]
        with tsfast.use_backend(backend):
            output = function(*given)
        grad = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
        results[backend] = output, *torch.autograd.grad(output, given, grad)
    for found, expected in zip(*results.values(), strict=True):
        allowed = max(tolerance, 2 * torch.finfo(found.dtype).eps) * expected.abs().max().item()
        torch.testing.assert_close(found, expected, rtol=0, atol=allowed)
