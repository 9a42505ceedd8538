"""Which back end serves a call, why, and the one warning when none but the reference can."""

import importlib
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from tsfast import BackendError, backends, functional, use_backend
from tsfast.backends import KernelCompileError, cpu, extension, selection

X = torch.randn(2, 8, 3)


class Subclass(torch.Tensor):
    pass


@pytest.fixture(autouse=True)
def _auto_and_not_yet_warned(monkeypatch):
    monkeypatch.setattr(selection, "_warned", set())
    with use_backend("auto"):
        yield


def test_auto_takes_the_cpu_kernels():
    for dtype in (torch.float32, torch.bfloat16, torch.float16):
        assert backends.choose((X.to(dtype), None)) == "cpu"


@pytest.mark.parametrize(
    ("tensor", "reason"),
    [(X.double(), "float64"), (X.to("meta"), "meta"), (X.as_subclass(Subclass), "subclass")],
    ids=["float64", "meta", "subclass"],
)
def test_auto_falls_back_quietly_where_a_forced_back_end_raises(tensor, reason):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        name, why = backends.decide((tensor,))
        assert functional.revin_norm(tensor)[0].shape == X.shape
    assert name == "reference"
    assert reason in why
    with use_backend("cpu"), pytest.raises(BackendError, match=f"'cpu'.*{reason}"):
        functional.revin_norm(tensor)


@pytest.mark.parametrize("name", ["triton", "cuda"])
def test_a_gpu_back_end_refuses_cpu_tensors(name, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with use_backend(name), pytest.raises(BackendError, match=name):
        functional.revin_norm(X)


def test_a_missing_extension_warns_once_and_the_reference_answers(monkeypatch):
    monkeypatch.setattr(cpu, "missing", "the cause (the cure)")
    with pytest.warns(RuntimeWarning, match=r"reference.*the cause \(the cure\)") as caught:
        y, _ = functional.revin_norm(X)
        functional.masked_mse(X, X)
    assert len(caught) == 1
    with use_backend("reference"):
        assert torch.equal(y, functional.revin_norm(X)[0])
    with use_backend("cpu"), pytest.raises(BackendError, match="the cause"):
        functional.revin_norm(X)


def test_an_unbuilt_checkout_is_named_with_its_cure():
    module, reason = extension.load("_unbuilt", "a compiler")
    assert module is None
    assert "checkout" in reason
    assert "pip install -e ." in reason


def test_an_extension_that_does_not_load_is_explained(monkeypatch):
    def fail(name):
        raise ImportError("wrong ELF class")

    with monkeypatch.context() as patch:
        patch.setattr(importlib, "import_module", fail)
        _, reason = extension.load("_cpu", "a compiler")
    assert "wrong ELF class" in reason
    assert "reinstall" in reason


def test_use_backend_nests_and_survives_errors():
    with use_backend("cpu"):
        with pytest.raises(KeyError), use_backend("reference"):
            assert backends.requested() == "reference"
            raise KeyError
        with pytest.raises(ValueError, match=r"'gpu'.*triton"), use_backend("gpu"):
            pass
        assert backends.requested() == "cpu"
    assert backends.requested() == "auto"


def test_use_backend_is_for_one_thread():
    with use_backend("triton"), ThreadPoolExecutor(1) as pool:
        seen = pool.submit(backends.requested).result()
    assert seen == (os.environ.get("TSFAST_BACKEND") or "auto")


def test_the_instruction_set_is_the_widest_under_the_cap(monkeypatch):
    every = ["baseline", "avx2", "avx512"]
    for cap, supported, chosen in [("", every, 2), ("avx2", every, 1), ("avx512", every[:1], 0)]:
        monkeypatch.setenv("TSFAST_MAX_ISA", cap)
        assert cpu._widest_allowed(supported) == every[chosen]
    monkeypatch.setenv("TSFAST_MAX_ISA", "sse9")
    with pytest.raises(ValueError, match=r"TSFAST_MAX_ISA.*sse9"):
        cpu._widest_allowed(every)


def test_the_environment_sets_the_defaults():
    code = "from tsfast import backends as b; print(b.requested(), b.cpu.instruction_set)"
    environment = os.environ | {"TSFAST_BACKEND": "reference", "TSFAST_MAX_ISA": "baseline"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.split() == ["reference", "baseline"]


@pytest.mark.parametrize(
    ("major", "absent", "chosen", "why"),
    [
        (8, None, "triton", "in a model"),
        (12, "triton", "cuda", "first choice cannot run: not installed"),
        (7, None, "cuda", "below 8.0"),
        (7, "cuda", "triton", "first choice cannot run"),
    ],
)
def test_auto_ranks_the_gpu_back_ends_and_says_why(monkeypatch, major, absent, chosen, why):
    monkeypatch.setattr(selection, "_given_up", {})
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(major=major))
    for name in ("triton", "cuda"):
        monkeypatch.setattr(backends.FUSED[name], "missing", "not installed" * (name == absent))
    name, reason = selection._preferred(torch.device("cuda", 0))
    assert name == chosen
    assert why in reason


def test_each_back_end_that_fails_has_its_own_warning(monkeypatch):
    monkeypatch.setattr(selection, "_given_up", {})
    for name in ("triton", "cuda"):
        with pytest.warns(RuntimeWarning, match=f"stops using its '{name}'"):
            selection.give_up(name, KernelCompileError("no image"), forced=False)
