"""What `bench` and `check` do for a GPU, as far as stand-ins for `torch.cuda` show it."""

import contextlib
import json
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tsfast.bench import environment, gpu

_FLAGS = """
import json, sys, torch
from tsfast.bench import gpu
from tsfast.bench.cases import Case
from tsfast.bench import agreement, measure, values

def older(read):
    try:
        return read()
    except RuntimeError:
        return "unreadable"

def flags():
    b = torch.backends
    newer = [owner.fp32_precision for owner in (b.cuda.matmul, b.cudnn.conv)]
    return [*newer, older(lambda: b.cuda.matmul.allow_tf32), older(lambda: b.cudnn.allow_tf32)]

seen, results = [], values.results
values.results = lambda *args: seen.append(flags()) or results(*args)
case, report = Case("", "patch_mixer", (2, 3, 8)), []
for setting in sys.argv[1:]:
    exec(setting)
    before = flags()
    agreement.disagreement(case, "cpu")
    measure.measure(case, compiled=False, seconds=0)
    with gpu.tf32(True):
        report.append([before, flags()])
    report[-1].append(flags())
print(json.dumps([seen, report]))
"""


def test_both_tf32_flags_are_set_and_restored():
    """In a process of its own, since flags that contradict each other cannot be taken back."""
    settings = [
        "pass",
        "torch.backends.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('highest'); torch.backends.cudnn.allow_tf32 = False",
        "torch.backends.cuda.matmul.fp32_precision = 'tf32'",
    ]
    seen, report = json.loads(subprocess.check_output([sys.executable, "-c", _FLAGS, *settings]))
    assert {tuple(flags) for flags in seen} == {("ieee", "ieee", False, False)}
    for before, allowed, after in report:
        assert allowed == ["tf32", "tf32", True, True]
        assert all(was in (now, "unreadable") for was, now in zip(before, after, strict=True))


@pytest.fixture
def cuda(monkeypatch):
    """Records what is asked of `torch.cuda`, in order."""
    stand_in = mock.MagicMock()
    stand_in.Event.return_value.elapsed_time.return_value = 2.0
    stand_in.graph.side_effect = lambda graph: contextlib.nullcontext()
    for name in ("Event", "Stream", "CUDAGraph", "graph", "stream", "current_stream", "device"):
        monkeypatch.setattr(torch.cuda, name, getattr(stand_in, name))
    stand_in.device.side_effect = stand_in.stream.side_effect = stand_in.graph.side_effect
    monkeypatch.setattr(torch.cuda, "synchronize", stand_in.synchronize)
    monkeypatch.setattr(gpu, "_larger_than_l2", lambda device: stand_in.flush)
    return stand_in


def test_the_cache_is_flushed_before_each_timed_run(cuda):
    assert gpu.cold_seconds(cuda.call, "cuda") == 0.002
    steps = [name for name, *_ in cuda.mock_calls if name not in ("device", "Event")]
    record = "Event().record"
    assert steps[:6] == ["flush.zero_", "synchronize", record, "call", record, "synchronize"]


def test_a_call_that_cannot_be_captured_is_named_and_left_out(cuda):
    def synchronizes():
        if cuda.graph.call_count == 2:
            raise RuntimeError("operation not permitted when stream is capturing")

    with pytest.warns(UserWarning, match="eager cannot be captured.*not permitted"):
        replays = gpu.as_graphs({"tsfast": cuda.call, "eager": synchronizes}, "cuda")
    assert replays == {"tsfast": cuda.CUDAGraph.return_value.replay}
    assert cuda.call.call_count == 4


def test_the_environment_names_the_gpu_and_its_driver(monkeypatch):
    properties = SimpleNamespace(name="A100", major=8, minor=0, multi_processor_count=108)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: properties.name)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    monkeypatch.setattr(torch.backends.cudnn, "version", lambda: 90000)
    monkeypatch.setattr(environment, "_driver", lambda: "580.1")
    found = environment.environment("cuda:0")
    assert (found["gpu"], found["compute capability"], found["driver"]) == ("A100", "8.0", "580.1")
    assert "driver" not in environment.environment("cpu")
