"""Kernels that do not compile, tensors without memory, and the device guard."""

import contextlib
import importlib
import subprocess
import sys
import warnings

import pytest
import torch
from triton.runtime.errors import OutOfResources, PTXASError

import tsfast
from tests.support.triton.launches import DEVICE, intercepted
from tsfast import backends
from tsfast import functional as F
from tsfast.backends import selection


@pytest.fixture
def auto_prefers_triton(monkeypatch):
    monkeypatch.setattr(selection, "_PREFERRED", {DEVICE: ("triton",)})
    monkeypatch.setattr(selection, "_given_up", {})
    monkeypatch.setattr(selection, "_warned", set())
    with tsfast.use_backend("auto"):
        yield


def failing(name, error):
    def observer(launch):
        if launch.name == name:
            raise error

    return intercepted(observer)


def train_twice():
    torch.manual_seed(0)
    layer = tsfast.PatchMixerLayer(3, kernel_size=2).to(DEVICE)
    x = torch.randn(2, 3, 5, device=DEVICE, requires_grad=True)
    for _ in range(2):
        layer(x).pow(3).sum().backward()
    return x.grad, layer.state_dict()


@pytest.mark.parametrize(
    ("kernel", "error"),
    [
        ("mix_kernel", OutOfResources(99_999, 65_536, "shared memory")),
        ("normalize_kernel", PTXASError("unknown target")),
        ("depthwise_backward_kernel", RuntimeError("PassManager::run failed")),
    ],
)
def test_auto_warns_once_and_gives_the_references_result(auto_prefers_triton, kernel, error):
    with tsfast.use_backend("reference"):
        expected = train_twice()
    with failing(kernel, error), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = train_twice()
    (warning,) = [str(item.message) for item in caught if "tsfast" in str(item.message)]
    assert kernel in warning and str(error) in warning
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fault", ["out of memory", "device-side assert triggered"])
def test_a_run_time_fault_does_not_retire_the_back_end(auto_prefers_triton, fault):
    x = torch.randn(2, 5, 3, device=DEVICE)
    error = RuntimeError(f"Triton Error [CUDA]: {fault}")
    with failing("revin_norm_kernel", error), pytest.raises(RuntimeError, match=fault):
        F.revin_norm(x)
    assert backends.choose((x,)) == "triton"


def test_a_forced_back_end_raises():
    x = torch.randn(2, 5, 3, device=DEVICE)
    with (
        failing("revin_norm_kernel", OutOfResources(2, 1, "threads")),
        tsfast.use_backend("triton"),
        pytest.raises(backends.KernelCompileError, match="revin_norm_kernel: OutOfResources"),
    ):
        F.revin_norm(x)


def test_a_triton_that_does_not_import_is_a_compile_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "tsfast.kernels", None)
    with pytest.raises(backends.KernelCompileError, match=r"pip install"):
        backends.triton.kernels.__wrapped__()


@pytest.mark.parametrize("remaining_bytes", [0, 176])
def test_a_freed_or_shrunk_storage_is_never_launched_on(remaining_bytes):
    x = torch.randn(3, 5, 3, device=DEVICE)[1:]  # The offset keeps its pointer from being null.
    x.untyped_storage().resize_(remaining_bytes)
    launches = []
    with (
        intercepted(launches.append, run=False),
        tsfast.use_backend("triton"),
        pytest.raises(ValueError, match="storage was freed"),
    ):
        F.revin_norm(x)
    assert not launches


def test_launches_happen_under_a_guard_for_the_inputs_device(monkeypatch):
    events, x = [], torch.randn(2, 5, 3, device=DEVICE)

    @contextlib.contextmanager
    def guard(tensor):
        events.append(tensor.device)
        yield
        events.append("restored")

    monkeypatch.setattr(importlib.import_module("tsfast.kernels"), "INTERPRETED", False)
    monkeypatch.setattr(torch.cuda, "device_of", guard)
    with (
        intercepted(lambda launch: events.append(launch.name), run=False),
        tsfast.use_backend("triton"),
    ):
        F.revin_norm(x)
    assert events == [x.device, "revin_norm_kernel", "restored"]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_second_gpu_and_a_side_stream():
    x, stream = torch.randn(8, 96, 7), torch.cuda.Stream("cuda:1")
    with torch.cuda.stream(stream), torch.cuda.device(0), tsfast.use_backend("triton"):
        y = F.revin_norm(x.to("cuda:1"))[0].cpu()
    with tsfast.use_backend("reference"):
        torch.testing.assert_close(y, F.revin_norm(x)[0])


def test_cpu_tensors_need_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with tsfast.use_backend("triton"), pytest.raises(tsfast.BackendError, match="TRITON_INTERPRET"):
        F.revin_norm(torch.randn(2, 5, 3))


def test_importing_tsfast_does_not_import_triton():
    script = "import sys, tsfast; print('triton' in sys.modules)"
    shown = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert shown.stdout == "False\n"
