"""The way from Python to a launch, and back from one that failed."""

import contextlib
import runpy
import warnings
from unittest import mock

import pytest
import torch

from tests.support.cuda_emulation import STREAM, workloads
from tests.support.cuda_emulation.workloads import run
from tsfast import _compat
from tsfast.backends import KernelCompileError, cuda, selection

NO_KERNEL_IMAGE, OLD_DRIVER, OLD_FOR_THE_PTX, LAUNCH_FAILURE = 209, 35, 222, 719


@pytest.mark.parametrize("workload", workloads.ALL)
def test_every_launch_is_guarded_and_on_the_current_stream(device, workload, monkeypatch):
    guarded = []

    @contextlib.contextmanager
    def device_of(tensor):
        before, device.last_stream = device.launches, None
        yield
        guarded.append(device.launches - before)
        assert device.last_stream == STREAM

    monkeypatch.setattr(torch.cuda, "device_of", device_of)
    monkeypatch.setattr(_compat, "has_several_gpus", lambda: True)
    run(workload)
    assert sum(guarded) == device.launches > 0


@pytest.mark.parametrize(("count", "needed"), [(1, False), (2, True)])
def test_a_second_gpu_brings_the_guard(monkeypatch, count, needed):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    assert _compat.has_several_gpus.__wrapped__() is needed


def test_an_unguarded_launch_is_on_the_current_stream(device, monkeypatch):
    monkeypatch.setattr(_compat, "has_several_gpus", lambda: False)
    device.last_stream = None
    run(workloads.revin)
    assert device.last_stream == STREAM


def test_the_stream_is_that_of_the_tensors_device(monkeypatch):
    streams = {0: 10, 1: 11}
    monkeypatch.setattr(_compat, "raw_stream", streams.get)
    assert cuda._current_stream(torch.device("cuda", 1)) == 11


@pytest.mark.parametrize(
    ("status", "cure"),
    [
        (NO_KERNEL_IMAGE, "TORCH_CUDA_ARCH_LIST"),
        (OLD_DRIVER, "update the NVIDIA driver"),
        (OLD_FOR_THE_PTX, "older nvcc"),
    ],
)
def test_an_unusable_build_names_the_cure(device, status, cure):
    device.forced_status = status
    with pytest.raises(KernelCompileError, match=cure):
        run(workloads.revin)


def test_auto_warns_once_of_an_unusable_build_and_falls_back(device):
    device.forced_status = NO_KERNEL_IMAGE
    with (
        mock.patch.multiple(selection, _PREFERRED={"cpu": ("cuda",)}, _given_up={}),
        mock.patch.object(selection, "_warned", set()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        results = run(workloads.selective, "auto"), run(workloads.selective, "auto")
    assert ["TORCH_CUDA_ARCH_LIST" in str(warning.message) for warning in caught] == [True]
    assert device.launches == 1
    for result in results:
        assert all(map(torch.equal, result, run(workloads.selective, "reference")))


def test_any_other_failure_is_not_hidden_by_a_fallback(device):
    device.forced_status = LAUNCH_FAILURE
    with pytest.raises(RuntimeError, match="did not launch") as raised:
        run(workloads.revin)
    assert not isinstance(raised.value, KernelCompileError)


def test_running_out_of_memory_reaches_the_caller(device):
    full = mock.Mock(side_effect=torch.OutOfMemoryError)
    with mock.patch.object(cuda, "_workspace", full), pytest.raises(torch.OutOfMemoryError):
        run(workloads.patch_mixer)
    assert run(workloads.patch_mixer)[0].isfinite().all()


def test_only_nvidia_tensors_are_served(monkeypatch):
    assert cuda.decline(torch.device("cuda", 1)) is None
    assert "NVIDIA" in cuda.decline(torch.device("cpu"))
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert "ROCm" in runpy.run_path(cuda.__file__, run_name=cuda.__name__)["missing"]


def test_auto_takes_it_when_triton_is_absent(monkeypatch):
    monkeypatch.setattr(cuda, "missing", None)
    monkeypatch.setattr(selection, "_given_up", {})
    monkeypatch.setattr(selection.triton, "missing", "Triton is not installed")
    assert selection._preferred(torch.device("cuda", 0))[0] == "cuda"
